"""The dustmpi command, with a fault on its last rank: SABOTAGE="ACTION PATTERN" python sabotaged.py solve ...

It strikes at the first stopping point after a file matches PATTERN, and leaves a file "struck" so as never to
strike twice. ACTION is `raise`, a signal's name, `fill` (a disk of under 16 MB), or `wait` (for a stop).
"""

import os
import signal
import sys
import time
from contextlib import suppress
from pathlib import Path

from dustmpi.cli.main import main
from dustmpi.runtime import checkpoints, ranks

ACTION, PATTERN = os.environ["SABOTAGE"].split()
offer = checkpoints.Checkpoints.offer


def sabotaged_offer(self, *arguments):
    team = ranks.launched()
    if team.rank == team.size - 1 and any(Path().glob(PATTERN)) and not Path("struck").exists():
        Path("struck").touch()
        strike()
    offer(self, *arguments)


def strike():
    if ACTION == "raise":
        raise ZeroDivisionError("sabotage")
    if ACTION == "fill":
        with suppress(OSError):
            Path("filler").write_bytes(bytes(2**24))
    elif ACTION == "wait":
        while not checkpoints.stop_reason():
            time.sleep(0.05)
    else:
        signal.raise_signal(signal.Signals[ACTION])


checkpoints.Checkpoints.offer = sabotaged_offer
sys.exit(main())
