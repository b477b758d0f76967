"""A private Slurm of two nodes, in a network namespace that has no way out."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import psutil

from tests.support import ENVIRONMENT

# Both ends of the veth pair stay inside. The default route lets Dask pick an address, as on a real node.
# MPICH names its shared memory after the job's id, and hangs on what an earlier Slurm's job of that id left.
ISOLATION = """
mount -t tmpfs tmpfs /dev/shm
ip link set lo up
ip link add veth0 type veth peer name veth1
ip address add 10.77.0.1/24 dev veth0
ip link set veth0 up
ip link set veth1 up
ip route add default dev veth0
"""
CONFIGURATION = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool-%n
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd-%n.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MpiDefault=none
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
DefMemPerCPU=1000
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
KillWait=5
NodeName=n1 NodeHostname={host} NodeAddr=127.0.0.1 Port=17001 CPUs=4 RealMemory=8000
NodeName=n2 NodeHostname={host} NodeAddr=127.0.0.1 Port=17002 CPUs=4 RealMemory=8000
PartitionName=main Nodes=n1,n2 Default=YES MaxTime=INFINITE State=UP
"""


def wait_for(condition, what, seconds=240):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)
    return result


class Slurm:
    def __init__(self, home, namespace_pid):
        self._enter = ["nsenter", f"--target={namespace_pid}", "--net", "--mount"]
        self.environment = ENVIRONMENT | {"SLURM_CONF": str(home / "slurm.conf")}

    def start(self, *command, env=None, **options):
        return subprocess.Popen(
            [*self._enter, "env", f"--chdir={Path.cwd()}", *map(str, command)],
            env=self.environment | (env or {}),
            stdin=subprocess.DEVNULL,
            text=True,
            **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options,
        )

    def run(self, *command, code=0, **options):
        process = self.start("timeout", "-k", "10", "240", *command, **options)
        out, err = process.communicate()
        assert code in (None, process.returncode), f"{command}: exit code {process.returncode}\n{out}\n{err}"
        return subprocess.CompletedProcess(command, process.returncode, out, err)

    def submit(self, *arguments, **options):
        return self.run("sbatch", "--parsable", *arguments, **options).stdout.strip()

    def jobs(self, states="pending,running,completing"):
        return self.run("squeue", "--noheader", "--format=%i", f"--states={states}").stdout.split()

    def state(self, job):
        return self.run("squeue", "--noheader", "--format=%T", "--states=all", "--jobs", job).stdout.strip()

    def finish(self, job):
        wait_for(lambda: job not in self.jobs(), f"job {job} to end")
        return self.state(job)

    def clear(self):
        if jobs := self.jobs():
            self.run("scancel", *jobs)
            wait_for(lambda: not self.jobs(), "an empty queue", 60)


@contextmanager
def private_slurm():
    home = Path(tempfile.mkdtemp(prefix="slurm-"))  # short, since it holds sockets
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, home, ignore_errors=True)
        holder = subprocess.Popen(
            ["unshare", "--net", "--mount", "sh", "-ec", f"{ISOLATION}echo ready; exec cat"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=ENVIRONMENT,
        )
        stack.enter_context(holder)
        assert holder.stdout.readline() == b"ready\n", "cannot make a network namespace"
        slurm = Slurm(home, holder.pid)
        log = stack.enter_context((home / "daemons.log").open("w"))

        def daemon(*command):
            stack.callback(_end, slurm.start("setpriv", "--pdeathsig=TERM", *command, stdout=log, stderr=log))

        _write_files(home)
        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        daemon("munged", "--foreground", "--force", *(f"--{k}={home}/munge.{v}" for k, v in files.items()))
        try:
            wait_for((home / "munge.socket").exists, "munged", 30)
            daemon("slurmctld", "-D")
            daemon("slurmd", "-D", "-N", "n1")
            daemon("slurmd", "-D", "-N", "n2")
            states = ("sinfo", "--noheader", "--Node", "--format=%t")
            wait_for(lambda: slurm.run(*states, code=None).stdout.split() == ["idle"] * 2, "the nodes", 60)
        except AssertionError as error:
            raise AssertionError(f"{error}\n{(home / 'daemons.log').read_text()}") from None
        stack.callback(slurm.clear)
        yield slurm


def _write_files(home):
    home.chmod(0o755)
    (home / "munge.key").touch(mode=0o600)
    (home / "munge.key").write_bytes(os.urandom(128))
    (home / "slurm.conf").write_text(CONFIGURATION.format(home=home, host=socket.gethostname().split(".")[0]))


def _end(process):
    children = psutil.Process(process.pid).children(recursive=True)
    process.terminate()
    with suppress(subprocess.TimeoutExpired):
        process.wait(10)
    for survivor in (process, *children):
        with suppress(psutil.NoSuchProcess):
            survivor.kill()
    process.wait()
