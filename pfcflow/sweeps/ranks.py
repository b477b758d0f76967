"""What every rank of a launched member runs: `python -m pfcflow.sweeps.ranks MAILBOX`."""

import os
import pickle
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pfcflow.errors import PfcflowError, describe
from pfcflow.files import write_atomically
from pfcflow.parallel.joining import join_team
from pfcflow.runs.stopping import StopRequest
from pfcflow.sweeps.launching import REPLY, REQUEST
from pfcflow.sweeps.member import Interrupted, run_member


def main(mailbox: Path) -> None:
    with _reporting(mailbox):
        member, ranks = pickle.loads((mailbox / REQUEST).read_bytes())
        team = join_team()
        if team.size != ranks:
            raise PfcflowError(
                f"the launcher was asked for {ranks} ranks, but a process of it sees {team.size}; "
                "name the launcher of the MPI library that mpi4py loads"
            )
    with StopRequest() as stop, team.aborting(), _reporting(mailbox):
        if team.rank == 0:
            threading.Thread(target=_stop_with_worker, daemon=True).start()
        outcome = run_member(member, team, stop.due)
        team.from_root(lambda: write_atomically(mailbox / REPLY, pickle.dumps(outcome)))


@contextmanager
def _reporting(mailbox: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        reply = error if isinstance(error, Interrupted) else PfcflowError(describe(error))
        write_atomically(mailbox / REPLY, pickle.dumps(reply))
        raise


def _stop_with_worker() -> None:
    # The worker sends a byte first, so that a launcher that forwards no input is not taken for its end.
    if os.read(0, 1):
        while os.read(0, 1):
            pass
        os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
