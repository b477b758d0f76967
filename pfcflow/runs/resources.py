"""The cores and the memory that this process may really use, and whether a run fits in them."""

import os
import resource
import socket
from collections.abc import Iterator
from pathlib import Path

import psutil

from pfcflow.config import Config
from pfcflow.errors import InputError
from pfcflow.parallel.team import Team
from pfcflow.progress import byte_size
from pfcflow.solver.layout import Layout
from pfcflow.solver.memory import PROCESS_BYTES, bytes_per_rank

_CGROUPS = Path("/sys/fs/cgroup")
# Each thread that writes chunks reserves 72 MiB of addresses, which `ulimit -v` counts though it is unused.
_THREAD_ADDRESS_BYTES = 5 * 72 * 2**20


class TooLarge(InputError):
    """The work needs more memory than there is."""


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    for folder in _cgroup_folders():
        quota, _, period = _read(folder / "cpu.max").partition(" ")
        if quota.isdecimal() and period.isdecimal():
            cores = min(cores, max(1, int(quota) // int(period)))
    return cores


def node_memory() -> int:
    """Bytes for all of this job's processes on this machine: the least of its memory and the job's limits."""
    limits = [psutil.virtual_memory().total]
    for folder in _cgroup_folders():
        texts = (_read(folder / "memory.max"), _read(folder / "memory.limit_in_bytes"))
        limits += [int(text) for text in texts if text.isdecimal()]
    per_node, per_cpu, cpus = (
        int(text) if (text := os.environ.get(name, "")).isdecimal() else 0
        for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE")
    )
    if megabytes := per_node or per_cpu * cpus:
        limits.append(megabytes * 2**20)
    return min(limits)


def process_memory() -> float:
    """Bytes that `ulimit` leaves to this process, counting what it holds as PROCESS_BYTES."""
    used = psutil.Process().memory_info()
    caps = (
        (resource.RLIMIT_AS, used.vms + _THREAD_ADDRESS_BYTES),
        (resource.RLIMIT_DATA, getattr(used, "data", 0)),
    )
    left = [
        cap - taken for kind, taken in caps if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY
    ]
    # Half of PROCESS_BYTES is still to come: the libraries' threads and a chunk's buffers.
    return min(left, default=float("inf")) + PROCESS_BYTES // 2


def available_memory() -> float:
    """Bytes for work that one process does alone."""
    return min(node_memory(), process_memory())


def check_ranks(config: Config, ranks: int) -> None:
    if ranks > (most := Layout(config.grid).most_ranks):
        raise InputError(
            f"grid.shape = {list(config.grid.shape)} can be split over at most {most} "
            f"rank{'s' if most > 1 else ''}, not {ranks}"
        )


def check_memory(config: Config, *limits: tuple[int, float, str]) -> None:
    """Refuse work that breaks a limit (bytes needed, bytes available, whose they are).

    The message names the tightest, so that the grid which it suggests fits them all.
    """
    broken = [
        (max(available - PROCESS_BYTES, 0) / max(needed - PROCESS_BYTES, 1), needed, available, holder)
        for needed, available, holder in limits
        if needed > available
    ]
    if not broken:
        return
    grid, (share, needed, available, holder) = config.grid, min(broken)
    scale = share ** (1 / max(sum(size > 1 for size in grid.shape), 1))
    fitting = [int(0.95 * scale * size) if size > 1 else 1 for size in grid.shape]
    advice = f"about {fitting} would fit" if share and min(fitting) else "take a smaller grid"
    raise TooLarge(
        f"grid.shape = {list(grid.shape)} needs about {byte_size(needed)} of memory, but {holder} has "
        f"{byte_size(available)}; {advice}, or spread the run over more machines with MPI"
    )


def check_fits(config: Config, team: Team, threads: int, extra_bytes: int = 0) -> None:
    """Collective. Refuse a run that the ranks cannot split or hold."""
    check_ranks(config, team.size)
    needed = bytes_per_rank(config, team.size, threads) + extra_bytes
    neighbours = team.allgather(socket.gethostname()).count(socket.gethostname())
    with team.agreeing():
        # Ranks on one machine share the libraries, which are most of PROCESS_BYTES.
        together = neighbours * needed - (neighbours - 1) * PROCESS_BYTES // 2
        check_memory(
            config,
            (together, node_memory(), "this machine or job"),
            (needed, process_memory(), "this process, by its ulimit,"),
        )


def _cgroup_folders() -> Iterator[Path]:
    for line in _read(Path("/proc/self/cgroup")).splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers in ("", "memory"):
            own = Path(path.lstrip("/"))
            yield from (_CGROUPS / controllers / folder for folder in (own, *own.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""
