"""A trajectory followed to its end with no store, for tests that take many steps or many runs."""

from types import SimpleNamespace

import numpy as np

from pfcflow.runs.initial import initial_field
from pfcflow.solver.domain import Domain
from pfcflow.solver.trajectory import StepRecord, Trajectory


def follow(config):
    """The history's columns, the last field `u`, the `verdict`, and (τ, κ) of all `trials`, kept or not."""
    with Domain(config.grid) as domain:
        trajectory = Trajectory(config, domain, initial_field(config).source)
        records, trials, step = [trajectory.record], [], trajectory.stepper.step

        def noted_step(tau, kappa):
            trials.append((tau, kappa))
            return step(tau, kappa)

        trajectory.stepper.step = noted_step
        while not trajectory.finished:
            trajectory.advance()
            records.append(trajectory.record)
        u = trajectory.stepper.field()(domain.planes)
    columns = dict(zip(StepRecord._fields, np.array(records).T, strict=True))
    return SimpleNamespace(**columns, u=u, verdict=trajectory.verdict, trials=trials)
