"""One step of an exponential Runge–Kutta scheme, with the energy and the extremes gathered on the way.

Between steps `_u_hat` holds ûⁿ and the domain's work array holds p(uⁿ) − κuⁿ. A step's first pass over
tiles turns `_u_hat` into the running sum for ûⁿ⁺¹, so ETDRK2 needs no third array.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pfcflow.arrays import Floats, PlaneSource
from pfcflow.physics.models import Model
from pfcflow.schemes import Scheme
from pfcflow.solver import kernels
from pfcflow.solver.coefficients import TileCoefficients, count_tables, tabulate
from pfcflow.solver.domain import Domain
from pfcflow.solver.memory import cached_coefficient_sets


class Measurement(NamedTuple):
    energy: float
    energy_scale: float  # the sum of the magnitudes of the energy's terms
    density: float
    spread: float  # the root mean square of u − density
    u_min: float  # over the stages of the step
    u_max: float
    error: float  # the root mean square of uⁿ⁺¹ minus the first-order solution, if it is estimated

    @property
    def finite(self) -> bool:
        return math.isfinite(self.energy_scale + self.u_min + self.u_max)


class Stepper:
    """Every public method is collective. `can_undo` and `estimates_error` each cost one more spectrum."""

    def __init__(
        self,
        domain: Domain,
        model: Model,
        scheme: Scheme,
        *,
        can_undo: bool = False,
        estimates_error: bool = False,
    ) -> None:
        self.domain = domain
        layout = domain.layout
        self._potential = model.potential
        self._stages = len(scheme.nodes)
        self._indexing = (layout.row_of_plane(), (0, 1) if domain.grid.periodic else (0,))

        self._u_hat = domain.new_spectrum()
        self._stage_sums = {stage: domain.new_spectrum() for stage in range(1, self._stages - 1)}
        self._previous = domain.new_spectrum() if can_undo else None
        self._first_order = domain.new_spectrum() if estimates_error else None
        self._primed_for: float | None = None  # the κ in the work array, if that holds the nonlinear term

        self._energy_form = [
            layout.parseval_weights(tile) * model.stiffness_symbol(layout.eigenvalues(tile)) / 2
            for tile in domain.tiles
        ]
        self._norm_form = [layout.parseval_weights(tile) for tile in domain.tiles if estimates_error]
        self._scheme, self._model = scheme, model
        self._coefficients: dict[tuple[float, float], list[TileCoefficients]] = {}
        self._coefficient_sets = cached_coefficient_sets(layout, count_tables(scheme)) if can_undo else 1

        # Each block and tile has its own slot, so the sums do not depend on the number of threads.
        self._block_sums = np.zeros((self._stages, len(domain.blocks), 5))
        self._tile_sums = np.zeros((2, len(domain.tiles)))

    def load(self, source: PlaneSource) -> None:
        """Make the field of `source` the current one. Each rank asks only for its own planes."""
        with self.domain.team.agreeing():
            self.domain.write_planes(source)
        self.domain.pass_over_tiles(
            lambda tile, spectrum, _: np.copyto(self._u_hat[tile], spectrum), writes=False
        )
        self._primed_for = None

    def field(self) -> PlaneSource:
        """A source of copies of this rank's planes of the current field, valid until the next call here."""

        def expose(tile: int, _: Floats, out: Floats) -> None:
            out[:] = self._u_hat[tile]
            self._tile_sums[:, tile] = (
                kernels.quadratic_form(out, self._energy_form[tile], *self._indexing),
                0.0,
            )

        self.domain.pass_over_tiles(expose, reads=False)
        self._primed_for = None
        return self.domain.read_planes

    def measure(self, kappa: float = 0.0) -> Measurement:
        """The current field's values. Giving the κ of the coming step saves that step a pass."""
        self._prime(kappa)
        return self._reduce(self._block_sums[:1])

    def step(self, tau: float, kappa: float) -> Measurement:
        if self._primed_for != kappa:
            self._prime(kappa)
        coefficients = self._coefficients_for(tau, kappa)
        for stage in range(self._stages):
            self.domain.pass_over_tiles(partial(self._combine, stage, coefficients))
            self._apply_cubic(kappa, self._block_sums[stage])
        return self._reduce(self._block_sums)

    def undo(self) -> None:
        """Go back to the field before the last step, exactly."""
        assert self._previous is not None
        self._u_hat, self._previous = self._previous, self._u_hat
        self._primed_for = None

    def _prime(self, kappa: float) -> None:
        self.field()
        self._apply_cubic(kappa, self._block_sums[0])
        self._primed_for = kappa

    def _coefficients_for(self, tau: float, kappa: float) -> list[TileCoefficients]:
        """The least recently used set is dropped before a new one is built, to bound the peak memory."""
        found = self._coefficients.pop((tau, kappa), None)
        if found is None:
            if len(self._coefficients) >= self._coefficient_sets:
                del self._coefficients[next(iter(self._coefficients))]
            layout = self.domain.layout
            found = [
                tabulate(self._scheme, self._model, layout, tile, tau, kappa) for tile in self.domain.tiles
            ]
        self._coefficients[tau, kappa] = found
        return found

    def _apply_cubic(self, kappa: float, sums: Floats) -> None:
        potential, scale = self._potential, 1 / self.domain.layout.round_trip_gain
        terms = scale * potential.cubic, scale * (potential.linear - kappa), -scale * kappa * potential.centre
        self.domain.pass_over_planes(
            lambda block, u: kernels.apply_cubic(u, potential.centre, *terms, sums[block])
        )

    def _combine(
        self, stage: int, coefficients: list[TileCoefficients], tile: int, f_hat: Floats, out: Floats
    ) -> None:
        """Add f̂ of the previous stage to every sum that it enters, and put this stage's spectrum in `out`."""
        if stage == 0:
            self._open(coefficients[tile], tile, f_hat, out)
        elif stage < self._stages - 1:
            self._continue(stage, coefficients[tile], tile, f_hat, out)
        else:
            self._close(coefficients[tile], tile, f_hat, out)

    def _open(self, table: TileCoefficients, tile: int, f_hat: Floats, out: Floats) -> None:
        u_hat = self._u_hat[tile]
        if self._previous is not None:
            self._previous[tile] = u_hat
        for stage, sums in self._stage_sums.items():
            sums[tile] = 0.0
            self._add(sums[tile], u_hat, table.decays[stage])
            self._add(sums[tile], f_hat, table.weights[stage][0])
        first, last = (table.decays[0], table.weights[0][0]), (table.decays[-1], table.weights[-1][0])
        kernels.open_step(out, u_hat, f_hat, *first, *last, *self._indexing)
        if self._stages == 1:
            self._tile_sums[0, tile] = kernels.quadratic_form(out, self._energy_form[tile], *self._indexing)
        if self._first_order is not None:
            # In a consistent scheme the last row's weights add up to φ1, the weight of the first-order step.
            self._first_order[tile] = u_hat
            for weight in table.weights[-1][1:]:
                self._add(self._first_order[tile], f_hat, weight)

    def _continue(self, stage: int, table: TileCoefficients, tile: int, f_hat: Floats, out: Floats) -> None:
        for later in range(stage, self._stages):
            self._add(self._stage_sums.get(later, self._u_hat)[tile], f_hat, table.weights[later][stage])
        out[:] = self._stage_sums[stage][tile]

    def _close(self, table: TileCoefficients, tile: int, f_hat: Floats, out: Floats) -> None:
        self._tile_sums[0, tile] = kernels.close_step(
            out, self._u_hat[tile], f_hat, table.weights[-1][-1], self._energy_form[tile], *self._indexing
        )
        if self._first_order is not None:
            with np.errstate(all="ignore"):
                difference = np.subtract(out, self._first_order[tile], out=f_hat)
            self._tile_sums[1, tile] = kernels.quadratic_form(
                difference, self._norm_form[tile], *self._indexing
            )

    def _add(self, total: Floats, term: Floats, weight: Floats | None) -> None:
        if weight is not None:
            kernels.add_product(total, term, weight, *self._indexing)

    def _reduce(self, block_sums: Floats) -> Measurement:
        """Combine the blocks' and the tiles' sums of all ranks in one collective."""
        with np.errstate(all="ignore"):
            sums = [*block_sums[-1, :, :3].sum(axis=0), *self._tile_sums.sum(axis=1)]
            ranks = self.domain.team.allgather_numbers(
                [*sums, block_sums[..., 3].min(), block_sums[..., 4].max()]
            )
            first, second, fourth, stiffness, error = ranks[:, :5].sum(axis=0).tolist()
        grid, potential = self.domain.grid, self._potential
        mean, mean_square = first / grid.points, second / grid.points
        terms = (
            potential.cubic * fourth / grid.points / 4,
            potential.linear * mean_square / 2,
            potential.offset,
            stiffness,
        )
        return Measurement(
            energy=grid.volume * sum(terms),
            energy_scale=grid.volume * sum(map(abs, terms)),
            density=potential.centre + mean,
            spread=math.sqrt(max(mean_square - mean * mean, 0.0)),
            u_min=float(ranks[:, 5].min()),
            u_max=float(ranks[:, 6].max()),
            error=math.sqrt(error),
        )
