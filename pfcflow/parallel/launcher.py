"""What the launcher's environment variables say about this process. Nothing here imports MPI."""

import os
import re
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

# Size and rank variables. Slurm's come last, since mpirun inside an allocation starts its helpers with srun.
_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("PALS_LOCAL_SIZE", "PALS_RANKID"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)
# What a launcher tells one process about its place, as opposed to settings and to the job's allocation.
_PLACE = re.compile(
    r"PMI_|PMIX_(?!MCA_)|OMPI_(COMM_WORLD|UNIVERSE|APP_CTX|FIRST_RANKS|NUM_APP)|MV2_COMM_WORLD|MPI_LOCAL"
    r"|PALS_(LOCAL|RANKID|APID|NODEID)|HYDI_|SLURM_(STEP|PROCID|LOCALID|GTIDS|CPU_BIND|SRUN_COMM|PTY_|PMI)"
)


class Launch(NamedTuple):
    variable: str
    size: int  # at least this many ranks were started
    rank: int


def detect_launch(environment: Mapping[str, str] = os.environ) -> Launch | None:
    """The launch of several ranks that this process belongs to, if any."""
    if _inside_dask_worker():
        return None
    for size_name, rank_name in _VARIABLES:
        size, rank = environment.get(size_name, ""), environment.get(rank_name, "")
        # `srun --pty` leaves its step's variables to every command typed in that shell.
        interactive = size_name.startswith("SLURM") and "SLURM_PTY_PORT" in environment
        if size.isdecimal() and rank.isdecimal() and not interactive:
            ranks = max(int(size), int(rank) + 1)
            return Launch(size_name, ranks, int(rank)) if ranks > 1 else None
    return None


def is_first_process() -> bool:
    launch = detect_launch()
    return launch is None or launch.rank == 0


def without_launch(environment: Mapping[str, str]) -> dict[str, str]:
    """An environment for a new launch, which must not take itself for a part of the one that started us."""
    return {name: value for name, value in environment.items() if not _PLACE.match(name)}


def default_launcher() -> str | None:
    """mpiexec or mpirun: beside the interpreter, where the MPI wheels put theirs, or else on the PATH."""
    places = (str(Path(sys.executable).parent), None)
    found = (shutil.which(name, path=place) for place in places for name in ("mpiexec", "mpirun"))
    return next(filter(None, found), None)


def _inside_dask_worker() -> bool:
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return False
    try:
        distributed.get_worker()
    except ValueError:
        return False
    return True
