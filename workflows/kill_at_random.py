"""Kill runs and sweeps with SIGKILL at random moments, and check what is left.

    python workflows/kill_at_random.py --kills 100

After each kill, plain xarray must open the store without a warning, all that it shows must equal the
undisturbed work, and so must the continued store. The first failure ends the script.
"""

import argparse
import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections import Counter
from contextlib import suppress
from importlib.util import find_spec
from itertools import count, cycle, islice
from pathlib import Path
from typing import NamedTuple

import psutil
import xarray as xr
from distributed import Client

import pfcflow

# Snapshots and checkpoints come so often that most kills land in the middle of a write.
SETTINGS = """
[model]
epsilon = 0.4
[grid]
shape = [24, 20, 15]
length = [18.0, 16.0, 13.0]
[time]
tau = 0.5
kappa = 1.5
steps = 60
[initial]
density = -0.2
amplitude = 0.3
[output]
snapshot_every = 7
checkpoint_seconds = 0.005
[sweep]
kappa = { start = 0, stop = 1.5, num = 6 }
tau = [0.5, 10]
keep_fields = true
refine = 0.1
"""
TIMINGS = ["wall_time", "trial_wall_time"]


class Victim(NamedTuple):
    name: str
    command: list[str]
    is_sweep: bool = False
    whole_group: bool = True


def victims() -> list[Victim]:
    program = [sys.executable, "-m", "pfcflow"]
    sweep = [*program, "sweep", "--workers", "2"]
    found = [
        Victim("run", [*program, "run"]),
        Victim("sweep, driver and workers", sweep, is_sweep=True),
        Victim("sweep, driver alone", sweep, is_sweep=True, whole_group=False),
    ]
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if mpirun and find_spec("mpi4py_fft"):
        found.insert(1, Victim("run on 2 ranks", ["timeout", "300", mpirun, "-n", "2", *program, "run"]))
    return found


def start(victim: Victim, config: Path, store: Path) -> subprocess.Popen[bytes]:
    """Returns once the job has begun to write."""
    store.parent.mkdir()
    command = [*victim.command, str(config), "--out", str(store), "--quiet"]
    quiet = subprocess.DEVNULL
    job = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet, start_new_session=True)
    while not any(store.parent.iterdir()):
        if job.poll() is not None:
            sys.exit(f"{' '.join(command)} wrote nothing, and ended with exit code {job.returncode}")
        time.sleep(0.001)
    return job


def kill(job: subprocess.Popen[bytes], victim: Victim) -> None:
    family = psutil.Process(job.pid).children(recursive=True)
    job.kill()
    for process in family if victim.whole_group else ():
        with suppress(psutil.NoSuchProcess):
            process.kill()
    job.wait()
    if survivors := psutil.wait_procs(family, timeout=60)[1]:
        sys.exit(f"{victim.name}: processes outlived their job: {survivors}")


def open_plainly(store: Path) -> xr.Dataset:
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return xr.open_zarr(store).compute(scheduler="synchronous").drop_vars(TIMINGS, errors="ignore")


def assert_close(found: xr.Dataset, expected: xr.Dataset) -> None:
    xr.testing.assert_allclose(found, expected, rtol=1e-12, atol=1e-12)


def check_visible(left: xr.Dataset, whole: xr.Dataset) -> bool:
    """Raises unless all that `left` shows is in `whole`. Returns whether it is unfinished."""
    if left.attrs["kind"] == "run":
        assert_close(left, whole.isel(step=slice(left.sizes["step"]), time=slice(left.sizes["time"])))
        return left.attrs["status"] == "running"
    started = whole.isel(trial=slice(left.sizes.get("trial", 0)), missing_dims="ignore")
    for name in left.data_vars:
        done = left["trial_status" if "trial" in left[name].dims else "status"] != 0
        assert_close(left[[name]].where(done), started[[name]].where(done))
    return not all(
        name in left and left[name].equals(whole[name]) for name in whole if name.endswith("status")
    )


def run_undisturbed(victim: Victim, config: Path, store: Path) -> tuple[xr.Dataset, float]:
    """The result, and the seconds from the first write to the last."""
    job, began = start(victim, config, store), time.time()
    if job.wait():
        sys.exit(f"{victim.name} ended with exit code {job.returncode}")
    return open_plainly(store), max(file.stat().st_mtime for file in store.rglob("*")) - began


def local_client() -> Client:
    """One cluster continues every sweep, which spares starting a new one each time."""
    loopback = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    return Client(n_workers=1, threads_per_worker=1, dashboard_address=None, set_as_default=False, **loopback)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    chance, counts = random.Random(arguments.seed), Counter[str]()
    with tempfile.TemporaryDirectory() as name, local_client() as client:
        folder = Path(name)
        (config := folder / "faults.toml").write_text(SETTINGS)
        undisturbed: dict[bool, tuple[xr.Dataset, float]] = {}
        for number, victim in enumerate(islice(cycle(victims()), arguments.kills)):
            if victim.is_sweep not in undisturbed:
                undisturbed[victim.is_sweep] = run_undisturbed(
                    victim, config, folder / f"whole-{number}/store"
                )
            whole, seconds = undisturbed[victim.is_sweep]
            for attempt in count():
                store = folder / f"{number}-{attempt}/store"
                job = start(victim, config, store)
                time.sleep(chance.uniform(0, seconds))
                kill(job, victim)
                # A kill that came after the work's end proves nothing, so it does not count.
                if not store.exists() or check_visible(open_plainly(store), whole):
                    break
            if victim.is_sweep:
                pfcflow.run_sweep(config, store, client)
            else:
                pfcflow.simulate(config, store)
            assert_close(open_plainly(store), whole)
            counts[victim.name] += 1
    for kind, kills in counts.items():
        print(f"{kills:4d}  {kind}")
    print(f"{counts.total()} kills: each store showed only complete data, and continued to the same result")


if __name__ == "__main__":
    main()
