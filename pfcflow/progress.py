"""Progress with the rate and the time left: a bar on a terminal, and sparse lines in a log."""

import logging
import sys
import time
from typing import Self

_FIRST_LINE_SECONDS, _LONGEST_SILENCE_SECONDS = 5.0, 600.0

_log = logging.getLogger(__name__)


def clock_time(seconds: float) -> str:
    minutes, seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{seconds:02d}"


def byte_size(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


class Progress:
    """Work of which `count` units, and the `fraction` of all, were done before. Silent below level INFO."""

    def __init__(self, unit: str, count: int, fraction: float) -> None:
        self._unit, self._first_count, self._first_fraction = unit, count, fraction
        self._started = time.monotonic()
        self._bar = None
        self._next = float("inf")
        if _log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
            from rich import console, progress

            self._bar = progress.Progress(
                progress.BarColumn(bar_width=20),
                progress.TextColumn("{task.description}", markup=False),
                console=console.Console(stderr=True),
                transient=True,
                auto_refresh=False,
                redirect_stdout=False,
            )
            self._task = self._bar.add_task("starting", total=1.0)
            self._next = self._started
        elif _log.isEnabledFor(logging.INFO):
            self._next = self._started + _FIRST_LINE_SECONDS

    def __enter__(self) -> Self:
        if self._bar is not None:
            self._bar.start()
        return self

    def __exit__(self, *failure: object) -> None:
        if self._bar is not None:
            self._bar.stop()

    def update(self, count: int, fraction: float) -> None:
        if (now := time.monotonic()) < self._next:
            return
        elapsed = max(now - self._started, 1e-9)
        gained = fraction - self._first_fraction
        left = clock_time(elapsed * (1 - fraction) / gained) if gained > 0 else "unknown time"
        rate = (count - self._first_count) / elapsed
        speed = f"{rate:,.{0 if rate >= 100 else 2}f} {self._unit}/s"
        line = f"{fraction:.0%}, {count:,} {self._unit}, {speed}, {left} left"
        if self._bar is None:
            _log.info("%s", line)
            self._next = now + min(elapsed, _LONGEST_SILENCE_SECONDS)
        else:
            self._bar.update(self._task, completed=fraction, description=line, refresh=True)
            self._next = now + 0.2
