"""One member of a sweep: a run that keeps only its verdict and a thinned history. It is safe to repeat."""

import math
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path

from pfcflow.config import Config
from pfcflow.errors import PfcflowError
from pfcflow.parallel.team import Team
from pfcflow.runs.initial import initial_field
from pfcflow.runs.resources import check_fits
from pfcflow.solver.domain import Domain
from pfcflow.solver.trajectory import Position, StepRecord, Trajectory
from pfcflow.store.checkpoints import MemberCheckpoints
from pfcflow.store.chunks import DamagedStore
from pfcflow.store.fields import FieldSlot
from pfcflow.store.format import MOST_SAMPLES, MemberStatus
from pfcflow.store.sweep_store import Outcome


class Interrupted(PfcflowError):
    """The member was asked to stop, and has saved a checkpoint."""


@dataclass(frozen=True)
class Member:
    """Settings and paths, never a field, so that a task stays small."""

    config: Config
    folder: Path  # for checkpoints and scratch files
    fingerprint: str = ""  # that an initial file must still have
    stop_at_rise: bool = True
    final_field: FieldSlot | None = None


@dataclass
class _Tally:
    """What is kept of the steps so far. These names are part of the stored format."""

    u_min: float = math.inf
    u_max: float = -math.inf
    seconds: float = 0.0
    stride: int = 1
    energies: list[float] = field(default_factory=list)  # of every stride-th step

    def add(self, record: StepRecord) -> None:
        self.u_min, self.u_max = min(self.u_min, record.u_min), max(self.u_max, record.u_max)
        if record.step > (MOST_SAMPLES - 1) * self.stride:
            self.stride, self.energies = 2 * self.stride, self.energies[::2]
        if record.step % self.stride == 0:
            self.energies.append(record.energy)

    def outcome(self, trajectory: Trajectory) -> Outcome:
        last = trajectory.record
        steps = [*range(0, last.step, self.stride), last.step]
        return Outcome(
            status=MemberStatus[trajectory.verdict.upper()],
            first_rise_step=trajectory.position.first_rise_step,
            steps_done=last.step,
            u_min=self.u_min,
            u_max=self.u_max,
            final_energy=last.energy,
            wall_time=self.seconds,
            energy=[*self.energies[: len(steps) - 1], last.energy],
            energy_step=steps,
        )


def run_member(member: Member, team: Team | None = None, stop: Callable[[], bool] = lambda: False) -> Outcome:
    """Collective. Goes on from the member's checkpoint, if it has one. `stop` is asked between steps."""
    team, config = team or Team(), member.config
    started = saved_at = time.monotonic()
    check_fits(config, team, threads=1)
    checkpoints = MemberCheckpoints(member.folder, team)
    with Domain(config.grid, team) as domain:
        trajectory, tally = _resume(config, domain, checkpoints) or _start(member, domain)
        started -= tally.seconds
        while not _ended(member, trajectory):
            wishes = (stop(), time.monotonic() - saved_at >= config.output.checkpoint_seconds)
            stopping, saving = team.any_rank(wishes)
            if stopping or saving:
                tally.seconds = time.monotonic() - started
                state = {"position": asdict(trajectory.position), "tally": asdict(tally)}
                checkpoints.save(state, config.grid, trajectory.stepper.field(), domain.planes)
                saved_at = time.monotonic()
            if stopping:
                raise Interrupted(f"stopped at step {trajectory.position.step} with a checkpoint")
            trajectory.advance()
            if not trajectory.diverged:
                tally.add(trajectory.record)
        if member.final_field is not None and not trajectory.diverged:
            member.final_field.write(trajectory.stepper.field(), domain.planes, team)
    tally.seconds = time.monotonic() - started
    return tally.outcome(trajectory)


def _ended(member: Member, trajectory: Trajectory) -> bool:
    return trajectory.finished or (member.stop_at_rise and trajectory.position.first_rise_step >= 0)


def _start(member: Member, domain: Domain) -> tuple[Trajectory, _Tally]:
    initial = initial_field(member.config, domain.team)
    if initial.fingerprint != member.fingerprint:
        raise PfcflowError("the file of initial.path has changed since the sweep began")
    trajectory, tally = Trajectory(member.config, domain, initial.source), _Tally()
    tally.add(trajectory.record)
    return trajectory, tally


def _resume(
    config: Config, domain: Domain, checkpoints: MemberCheckpoints
) -> tuple[Trajectory, _Tally] | None:
    try:
        if (saved := checkpoints.load()) is None:
            return None
        state, source = saved
        return Trajectory(config, domain, source, Position(**state["position"])), _Tally(**state["tally"])
    except DamagedStore:
        return None  # starting again costs only time
