"""What the parts of the benchmark share: the problem, pinning, interleaved timing and tables."""

import os
import shutil
import statistics
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

Shape = tuple[int, ...]

EPSILON, KAPPA, TAU, SPACING = 0.25, 1.0, 0.5, 0.75
# A turn repeats a short step for this long, so that each contender has the cache to itself.
_TURN_SECONDS = 0.03


def problem_text(shape: Shape, steps: int) -> str:
    return f"""
model = {{ epsilon = {EPSILON} }}
grid = {{ shape = {list(shape)}, length = {[SPACING * size for size in shape]} }}
time = {{ tau = {TAU}, kappa = {KAPPA}, steps = {steps} }}
initial = {{ kind = "noise", density = -0.2, amplitude = 0.1, seed = 1 }}
"""


def pin(*places: int) -> None:
    """Keep this thread, and the threads and processes that it starts, on these of its cores."""
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, {cores[place % len(cores)] for place in places})


def launcher(ranks: int) -> list[str]:
    """Empty without MPI. The wheels of MPI libraries put mpirun beside the interpreter."""
    found = shutil.which("mpirun", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    return [found, "-n", str(ranks)] if found else []


def race(
    steps: Mapping[str, Callable[[], object]], rounds: int, meet: Callable[[], None] | None = None
) -> dict[str, float]:
    """The median seconds of each step, over rounds in which all take turns. Ranks `meet` before each turn."""
    turns: dict[str, list[float]] = {name: [] for name in steps}
    for _ in range(rounds):
        for name, step in steps.items():
            if meet:
                meet()
            started, count = time.perf_counter(), 0
            while count == 0 or (not meet and time.perf_counter() - started < _TURN_SECONDS):
                step()
                count += 1
            turns[name].append((time.perf_counter() - started) / count)
    return {name: statistics.median(seconds) for name, seconds in turns.items()}


def grid_name(shape: Shape) -> str:
    return f"{shape[0]}{'²' if len(shape) == 2 else '³'}"


def print_row(cells: Iterable[object]) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(caption: str, *titles: str) -> None:
    print(f"\n{caption}\n")
    print_row(titles)
    print("|---" * len(titles) + "|", flush=True)
