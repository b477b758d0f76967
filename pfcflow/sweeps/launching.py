"""A member as an MPI job of its own. The process that starts it never imports MPI."""

from __future__ import annotations

import os
import pickle
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from pfcflow.errors import InputError, PfcflowError, describe
from pfcflow.parallel.joining import MPI_INSTALL_ADVICE
from pfcflow.parallel.launcher import default_launcher, without_launch

if TYPE_CHECKING:
    from pfcflow.sweeps.member import Member, Outcome

# The files through which a worker and its ranks talk.
REQUEST, OUTCOME, FAILURE, OUTPUT = "request.pickle", "outcome.pickle", "failure.txt", "output.txt"

_POLL_SECONDS, _GRACE_SECONDS = 0.2, 10.0
_DEFAULTS = {
    # Launches that share a node know nothing of each other, and would all pin their ranks to the first cores.
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "I_MPI_PIN": "0",
    "SLURM_KILL_BAD_EXIT": "1",  # or srun lets the other ranks wait for a dead one
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
}


def check_launcher(ranks: int, launcher: Sequence[str] | None, *, here: bool = True) -> None:
    """Refuse ranks that cannot be started. Unless they start `here`, a job's set-up may bring the launcher."""
    if ranks == 1:
        return
    if missing := [name for name in ("mpi4py", "mpi4py_fft") if find_spec(name) is None]:
        raise InputError(f"--ranks-per-run needs {' and '.join(missing)}: {MPI_INSTALL_ADVICE}")
    if here and not shutil.which(program := launch_command(ranks, launcher)[0]):
        raise InputError(f"the launcher {program} is not on the PATH")


def launch_command(ranks: int, launcher: Sequence[str] | None) -> list[str]:
    """The launcher with the count in place of {ranks}, or else followed by -n and the count."""
    if not launcher:
        if (found := default_launcher()) is None:
            raise InputError(
                "--ranks-per-run needs mpiexec or mpirun on the PATH; load your site's MPI, "
                "name a launcher in the cluster file, or on a workstation `pip install mpich`"
            )
        launcher = [found]
    if any("{ranks}" in word for word in launcher):
        return [word.replace("{ranks}", str(ranks)) for word in launcher]
    return [*launcher, "-n", str(ranks)]


def launch_member(member: Member, ranks: int, launcher: Sequence[str] | None) -> Outcome:
    """`run_member` on `ranks` ranks. Raises PfcflowError with the reason if they fail."""
    command = launch_command(ranks, launcher)
    member.folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(
        prefix=f"{member.folder.name}.launch-", dir=member.folder.parent, ignore_cleanup_errors=True
    ) as name:
        mailbox = Path(name).absolute()
        (mailbox / REQUEST).write_bytes(pickle.dumps((member, ranks)))
        code = _run([*command, sys.executable, "-m", "pfcflow.sweeps.ranks", str(mailbox)], mailbox / OUTPUT)
        # Listing the folder also makes NFS look again for files that another node wrote.
        written = {path.name for path in mailbox.iterdir()}
        if OUTCOME in written:
            outcome: Outcome = pickle.loads((mailbox / OUTCOME).read_bytes())
            return outcome
        if FAILURE in written:
            raise PfcflowError((mailbox / FAILURE).read_text(errors="replace"))
        raise PfcflowError(f"{shlex.join(command)} ended with exit code {code}{_gist(mailbox / OUTPUT)}")


def _run(command: list[str], output: Path) -> int:
    """The ranks watch their standard input, which closes when this process ends, however it ends."""
    with output.open("wb") as log:
        try:
            child = subprocess.Popen(
                command,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=_DEFAULTS | without_launch(os.environ),
                start_new_session=True,
            )
        except OSError as error:
            raise PfcflowError(f"cannot start the launcher {describe(error)}") from None
    assert child.stdin is not None
    try:
        with suppress(BrokenPipeError):
            child.stdin.write(b"\n")
        while not _task_is_abandoned() and not _ends_within(child, _POLL_SECONDS):
            pass
    finally:
        child.stdin.close()
        for number in (signal.SIGTERM, signal.SIGKILL):
            if not _ends_within(child, _GRACE_SECONDS):
                os.killpg(child.pid, number)
    return child.wait()


def _ends_within(child: subprocess.Popen[bytes], seconds: float) -> bool:
    with suppress(subprocess.TimeoutExpired):
        child.wait(seconds)
    return child.returncode is not None


def _task_is_abandoned() -> bool:
    """Whether this is a Dask task that was cancelled, or whose worker is closing. Dask stops no thread."""
    from distributed import Status, get_worker

    try:
        worker = get_worker()
    except ValueError:
        return False
    task = worker.state.tasks.get(worker.get_current_task())
    return task is None or task.state == "cancelled" or worker.status in (Status.closing, Status.closed)


def _gist(output: Path) -> str:
    lines = [line.strip("=- \t") for line in output.read_text(errors="replace").splitlines()]
    said = " | ".join(filter(None, lines))
    return f": {said if len(said) <= 500 else f'{said[:250]} ... {said[-250:]}'}" if said else ""
