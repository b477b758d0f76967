"""The time loop of a stored run: when to take a snapshot, to save and to stop. It holds no physics."""

import logging
import time
from dataclasses import asdict

from pfcflow.arrays import PlaneSource
from pfcflow.config import Config
from pfcflow.progress import Progress
from pfcflow.runs.stopping import StopRequest
from pfcflow.solver.trajectory import Trajectory, intervals_passed
from pfcflow.store.run_store import RunStore

# Readers see the history this often. Between checkpoints a restart computes it again.
_PUBLISH_SECONDS = 10.0
# Snapshots that come faster than this share a checkpoint.
_SNAPSHOT_SAVE_SECONDS = 0.5

_log = logging.getLogger(__name__)


class RunLoop:
    """Every method is collective."""

    def __init__(self, config: Config, trajectory: Trajectory, store: RunStore, stop: StopRequest) -> None:
        self._config, self._trajectory, self._store, self._stop = config, trajectory, store, stop
        self._team = trajectory.stepper.domain.team
        self._saved_at = self._published_at = time.monotonic()
        self._writing_seconds = 0.0

    def record_start(self, field: PlaneSource) -> None:
        """Store step 0, with the field exactly as it was given."""
        self._store.add_row(self._trajectory.record)
        self._write("running", snapshot=True, save=True, field=field)

    def run(self) -> str:
        """Step to the horizon or until asked to stop, and return the store's status."""
        trajectory, position = self._trajectory, self._trajectory.position
        with Progress("steps", position.step, self._fraction()) as progress:
            while not trajectory.finished:
                started, t_before = time.monotonic(), position.t
                trajectory.advance()
                if trajectory.diverged:
                    break
                self._store.add_row(trajectory.record)
                if position.first_rise_step == position.step:
                    self._warn_of_rise()
                if not trajectory.finished and self._tend(self._snapshot_due(t_before), started):
                    return "stopped"
                progress.update(position.step, self._fraction())
        if trajectory.diverged:
            self._store.publish("diverged", position.first_rise_step)
        else:
            self._write(
                trajectory.verdict, snapshot=self._store.last_snapshot_step < position.step, save=True
            )
        return trajectory.verdict

    def _tend(self, snapshot: bool, step_started: float) -> bool:
        """Write whatever is due after a step. True if the run stops here."""
        now = time.monotonic()
        patience = self._config.output.checkpoint_seconds
        if snapshot or self._store.has_unsaved_snapshots:
            patience = min(patience, _SNAPSHOT_SAVE_SECONDS)
        wishes = (
            self._stop.due(2 * (now - step_started + self._writing_seconds)),
            now - self._saved_at >= patience,
            now - self._published_at >= _PUBLISH_SECONDS,
        )
        stop, save, publish = self._team.any_rank(wishes)
        if stop or save or snapshot:
            self._write("stopped" if stop else "running", snapshot=snapshot, save=stop or save)
        elif publish:
            self._store.publish("running", self._trajectory.position.first_rise_step)
            self._published_at = time.monotonic()
        return bool(stop)

    def _write(self, status: str, *, snapshot: bool, save: bool, field: PlaneSource | None = None) -> None:
        started, position = time.monotonic(), self._trajectory.position
        field = field or self._trajectory.stepper.field()
        if snapshot:
            self._store.add_snapshot(position.step, position.t, field)
        if save:
            doubles = self._store.snapshot_serves_as_checkpoint(position.step)
            self._store.save(status, asdict(position), None if doubles else field)
            self._saved_at = self._published_at = time.monotonic()
            self._writing_seconds = self._saved_at - started

    def _snapshot_due(self, t_before: float) -> bool:
        output, position = self._config.output, self._trajectory.position
        if interval := output.snapshot_interval:
            return intervals_passed(position.t, interval) > intervals_passed(t_before, interval)
        return output.snapshot_every is not None and position.step % output.snapshot_every == 0

    def _fraction(self) -> float:
        horizon, position = self._config.time, self._trajectory.position
        return position.step / horizon.planned_steps if horizon.t_end is None else position.t / horizon.t_end

    def _warn_of_rise(self) -> None:
        record = self._trajectory.record
        _log.warning(
            'the energy rose at step %d (t = %g); the run goes on. Raise time.kappa, set it to "auto", '
            "or lower time.tau",
            record.step,
            record.t,
        )
