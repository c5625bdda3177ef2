"""The log on standard error: progress from the first rank alone, and each rank's warnings once."""

import logging
import sys

from dustmpi.runtime.ranks import Team


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno == logging.WARNING else "") + record.getMessage()


class RankLog(logging.StreamHandler):
    """Most warnings arise on every rank alike, so the others keep theirs until `gather_warnings`."""

    def __init__(self, team: Team) -> None:
        super().__init__(sys.stderr)
        self.setFormatter(_Formatter())
        self._team = team
        self._warnings: list[str] = []
        log = logging.getLogger("dustmpi")
        log.handlers, log.propagate = [self], False
        log.setLevel(logging.INFO if team.is_root else logging.WARNING)

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self._warnings.append(self.format(record))
        if self._team.is_root:
            super().emit(record)

    def gather_warnings(self) -> None:
        """Print those that the first rank did not have. Collective."""
        printed = set(self._warnings)
        for rank, warnings in enumerate(self._team.allgather(self._warnings)):
            for warning in warnings:
                if self._team.is_root and warning not in printed:
                    print(f"{warning} (rank {rank})", file=sys.stderr, flush=True)
                    printed.add(warning)
