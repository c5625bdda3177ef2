"""SIGKILLs at seeded moments, of one rank or of all. Each run resumes to the map of a plain one."""

import os
import random
import signal
import subprocess
import time
from contextlib import suppress

import pytest
from running import DUSTMPI, ENVIRONMENT, children_of, dustmpi, launcher, wait_until

pytestmark = pytest.mark.cluster


def start(words, output):
    """A run on two ranks, once it has begun to write."""
    process = subprocess.Popen(
        [*launcher(2), DUSTMPI, "solve", *words, "-o", output], env=ENVIRONMENT, stdin=subprocess.DEVNULL
    )
    wait_until(lambda: any(output.parent.glob("map.h5*")) or process.poll() is not None)
    return process


@pytest.mark.parametrize(
    ("kind", "kills"), [("subdomains", 8), ("iterative", 8), ("fit", 4), ("positive", 4)]
)
def test_kills(kind, kills, jobs, solve, output):
    choices, folder = random.Random(kind), output.with_name("map.h5.parts")
    solve(kind)  # compiles
    output.unlink()
    with start(jobs.words(kind), output) as process:
        began = time.monotonic()
        wait_until(output.exists)
        seconds = time.monotonic() - began
    while kills:
        output.unlink()
        process = start(jobs.words(kind), output)
        try:
            time.sleep(choices.uniform(0, seconds))
            with suppress(ProcessLookupError, FileNotFoundError):  # it may have just ended
                for rank in children_of(process)[choices.choice([slice(2), slice(1), slice(1, 2)])]:
                    os.kill(rank, signal.SIGKILL)
            status = process.wait(60)
        finally:
            process.terminate()
        if not folder.exists():  # too late to count
            seconds *= 0.8
        else:
            assert status != 0
            kills -= 1
            solve(kind) if kills % 4 else dustmpi("solve", *jobs.words(kind), "-o", output, ranks=3)
        jobs.check(output, kind)
