"""Runs and sweeps on a real Slurm, in a folder whose name a shell or Slurm could mangle."""

import re
import signal
import sys
from contextlib import contextmanager

import pytest
import xarray as xr
from distributed import Client

from pfcflow import load_config, open_store, run_sweep, simulate, smallest_stable_kappa
from tests.cluster.slurm import private_slurm, wait_for
from tests.support import CASE_A, CASE_B, ROOT, sets

pytestmark = [pytest.mark.slurm, pytest.mark.xdist_group("slurm")]

FOLDER = "it's $my 100%j"
PFCFLOW = (sys.executable, "-m", "pfcflow")
WIDE = ("sweep.epsilon=[0.5, 0.9]", "sweep.tau=[1, 10]", "sweep.kappa={start=0, stop=1.2, num=13}")
NARROW = ("sweep.epsilon=[0.5]", "sweep.tau=[10]", "sweep.kappa=[0.2, 0.8]")


@pytest.fixture(scope="module")
def daemons():
    with private_slurm() as slurm:
        yield slurm


@pytest.fixture
def slurm(daemons, tmp_path, monkeypatch):
    folder = tmp_path / FOLDER
    folder.mkdir()
    monkeypatch.chdir(folder)
    yield daemons
    daemons.clear()


@pytest.fixture
def here(slurm, tmp_path):
    return tmp_path / FOLDER


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    """The wide sweep without a cluster. It holds the narrow one."""
    options = {"n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, set_as_default=False, **options) as client:
        return run_sweep(load_config(CASE_B, WIDE), tmp_path_factory.mktemp("local") / "b.zarr", client)


@contextmanager
def sweeping(slurm, here, overrides, *options, keys=""):
    (here / "site.toml").write_text(f'system = "slurm"\nmemory = "3 GB"\nqueue = "main"\n{keys}')
    with slurm.start(
        *PFCFLOW, "sweep", CASE_B, *sets(*overrides), "--cluster", "site.toml", *options
    ) as driver:
        try:
            yield driver
        finally:
            driver.kill()


def output(path):
    return f"--output={str(path).replace('%', '%%')}"


def ending(driver, code):
    errors = driver.communicate(timeout=400)[1]
    assert driver.returncode == code, errors
    assert "Traceback" not in errors
    return errors


def assert_nothing_is_left(slurm, here):
    assert slurm.jobs("pending,running") == []
    wait_for(lambda: not slurm.jobs(), "the jobs to leave the queue", 60)
    assert not list(here.rglob("*.pem"))


def assert_same(store, local):
    sweep = open_store(store)
    expected = local.sel({key: sweep[key] for key in ("epsilon", "kappa", "tau")})
    for name in ("status", "first_rise_step"):
        xr.testing.assert_equal(sweep[name], expected[name])
    xr.testing.assert_allclose(smallest_stable_kappa(sweep), smallest_stable_kappa(expected), rtol=1e-9)


def connected_jobs(here):
    return [log for log in here.glob("*.logs/*.log") if "Registered to" in log.read_text()]


def listening_hosts(slurm, process):
    lines = slurm.run("ss", "--listening", "--tcp", "--numeric", "--processes").stdout.splitlines()
    return sorted(line.split()[3].rpartition(":")[0] for line in lines if f"pid={process.pid}," in line)


def test_srun_without_a_matching_mpi_is_refused_before_anything_is_written(slurm, here):
    done = slurm.run("srun", "--mpi=none", "-n", "2", *PFCFLOW, "run", CASE_A, code=2)
    assert done.stderr.count("the launcher started 2 processes") == 1
    assert "--mpi=pmi2" in done.stderr
    assert not list(here.iterdir())


def test_the_run_script_requeues_itself_and_finishes(slurm, here):
    script = ("--ntasks=2", output(here / "run.log"), ROOT / "cluster/run.slurm")
    # With no time to spare, each start takes one step.
    job = slurm.submit(*script, CASE_A, *sets("time.steps=2"), "--overwrite", "--walltime", "00:00:00")
    wait_for(lambda: (here / "run.log").exists(), "the job to start")
    wait_for(lambda: slurm.state(job) not in ("RUNNING", "COMPLETING"), "the job to stop")
    assert slurm.state(job) == "PENDING", (here / "run.log").read_text()
    assert open_store(here / "a.run.zarr").attrs["status"] == "stopped"
    slurm.run("scontrol", "update", f"JobId={job}", "StartTime=now+3")
    assert slurm.finish(job) == "COMPLETED", (here / "run.log").read_text()
    assert "continuing" in (here / "run.log").read_text()
    energy = open_store(here / "a.run.zarr").energy
    xr.testing.assert_allclose(energy, simulate(load_config(CASE_A, "time.steps=2")).energy, rtol=1e-11)
    assert_nothing_is_left(slurm, here)


def test_a_sweep_gives_the_local_table_although_a_job_is_cancelled(slurm, here, local):
    def pending():
        return int((open_store(here / "b.sweep.zarr").status == 0).sum())

    with sweeping(slurm, here, WIDE, keys="cores = 1\nmax_jobs = 2") as driver:
        wait_for(lambda: connected_jobs(here) or driver.poll() is not None, "a worker")
        wait_for(lambda: pending() < local.status.size, "a result")
        driver.send_signal(signal.SIGSTOP)  # so that the sweep cannot end before the job does
        log = connected_jobs(here)[0]
        victim = sorted(slurm.jobs(), key=int)[int(log.stem.rpartition("_")[2]) - 1]
        slurm.run("scancel", victim)
        assert pending() > 0
        driver.send_signal(signal.SIGCONT)
        errors = ending(driver, 0)
    assert errors.count("submitted job") >= 2
    assert "warning" not in errors
    assert "tls://" in log.read_text()
    assert_same(here / "b.sweep.zarr", local)
    assert_nothing_is_left(slurm, here)


def test_members_as_job_steps_on_two_nodes_give_the_local_table(slurm, here, local):
    keys = 'cores = 1\nlauncher = "srun --mpi=pmi2 --exact"'
    with sweeping(slurm, here, NARROW, "--ranks-per-run", "2", keys=keys) as driver:
        ending(driver, 0)
    assert_same(here / "b.sweep.zarr", local)
    assert_nothing_is_left(slurm, here)


def test_an_interrupted_sweep_cancels_its_jobs(slurm, here):
    keys = 'cores = 1\nmin_jobs = 2\nmax_jobs = 2\ninterface = "veth0"\ndirectives = ["--begin=now+3600"]'
    with sweeping(slurm, here, NARROW, keys=keys) as driver:
        wait_for(lambda: len(slurm.jobs()) == 2 or driver.poll() is not None, "two jobs")
        assert listening_hosts(slurm, driver) == ["10.77.0.1", "127.0.0.1"]  # the second is HTTP
        (key,) = here.rglob("key.pem")
        assert not (key.stat().st_mode | key.parent.stat().st_mode) & 0o077
        driver.send_signal(signal.SIGINT)
        ending(driver, 75)
    assert_nothing_is_left(slurm, here)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('cores = 1\ndirectives = ["--partition=nowhere"]', "sbatch failed: .*invalid partition"),
        ('cores = 1\nsetup = "module-of-nowhere load"', "no workers could be started.*module-of-nowhere"),
    ],
)
def test_a_cluster_that_gives_no_workers_ends_the_sweep_with_the_reason(slurm, here, keys, message):
    with sweeping(slurm, here, NARROW, keys=keys) as driver:
        assert re.search(message, ending(driver, 1))
    assert (open_store(here / "b.sweep.zarr").status == 0).all()
    assert_nothing_is_left(slurm, here)


def test_a_sweep_inside_one_allocation(slurm, here, local):
    script = ("--ntasks=2", output(here / "sweep.log"), ROOT / "cluster/allocation.slurm")
    job = slurm.submit(*script, CASE_B, *sets(*NARROW))
    assert slurm.finish(job) == "COMPLETED", (here / "sweep.log").read_text()
    assert_same(here / "b.sweep.zarr", local)
    assert_nothing_is_left(slurm, here)
