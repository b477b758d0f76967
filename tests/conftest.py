"""Tests that need MPI, Slurm or a browser are skipped without it, unless PFCFLOW_REQUIRE names it."""

import os
import shutil
from importlib.util import find_spec

import pytest
from hypothesis import settings

from tests.support import MPIRUN

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

AVAILABLE = {
    "mpi": bool(MPIRUN and find_spec("mpi4py") and find_spec("mpi4py_fft")),
    "slurm": bool(shutil.which("slurmctld") and os.geteuid() == 0),
    "browser": bool(shutil.which("chromium") or shutil.which("google-chrome")),
}
REQUIRED = os.environ.get("PFCFLOW_REQUIRE", "").split(",")


def pytest_runtest_setup(item):
    for need, available in AVAILABLE.items():
        if item.get_closest_marker(need) and not available:
            pytest.skip(f"needs {need}, which this machine lacks")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and any(item.get_closest_marker(need) for need in REQUIRED if need):
        report.outcome = "failed"
        report.longrepr = f"PFCFLOW_REQUIRE forbids this skip: {report.longrepr}"
    return report
