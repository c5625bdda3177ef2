"""Say how far a run has come, and where its time went: a bar on a terminal, plain lines in a log."""

import logging
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_LINES = 10.0


class _Stage:
    def __init__(self, name: str, total: float | None) -> None:
        self.name = name
        self.total = total
        self.whole = False
        self.done = 0.0
        self.began = self.last_reported = time.monotonic()
        self.in_substages = 0.0  # seconds
        self.bar: Any = None
        if total and log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
            from tqdm import tqdm

            style = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left"
            self.bar = tqdm(total=1.0, desc=name, bar_format=style, leave=False, delay=0.5)


_running: list[_Stage] = []
_seconds: dict[str, float] = Counter()  # type: ignore[assignment]


@contextmanager
def stage(name: str, total: float | None = None, *, whole: bool = False) -> Iterator[None]:
    """Time a block under `name`, less the stages within it unless it is to count as a `whole`.

    With the `total` amount of its work, `advance` shows its progress.
    """
    current = _Stage(_running[-1].name if _running and _running[-1].whole else name, total)
    current.whole = whole or bool(_running and _running[-1].whole)
    _running.append(current)
    try:
        yield
    finally:
        _running.pop()
        elapsed = time.monotonic() - current.began
        _seconds[name] += elapsed - current.in_substages
        if _running:
            _running[-1].in_substages += elapsed
        if current.bar is not None:
            current.bar.close()


def advance(amount: float) -> None:
    """Count work towards the total of the innermost stage."""
    if not _running or not (current := _running[-1]).total:
        return
    current.done += amount
    share = min(current.done / current.total, 1.0)
    now = time.monotonic()
    if current.bar is not None:
        current.bar.update(share - current.bar.n)
    elif now - current.last_reported > _SECONDS_BETWEEN_LINES and 0 < share < 1:
        current.last_reported = now
        left = (now - current.began) * (1 - share) / share
        log.info("  %s: %.0f %%, about %s left", current.name, 100 * share, duration(left))


def take_timings() -> dict[str, float]:
    """The seconds spent in each stage since the last call."""
    timings = dict(_seconds)
    _seconds.clear()
    return timings


def duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.1f} s" if seconds < 10 else f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"


def size(count: float) -> str:
    """A number of bytes, in words."""
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
