import itertools
import signal

import pytest

from dustmpi.cli.main import main
from dustmpi.runtime.checkpoints import Checkpoints


@pytest.fixture
def solve(jobs, output, capsys, monkeypatch):
    """Run a job in this process, with SIGUSR1 at the stopping point where `stop(count)`. Gives stderr."""

    def solve(kind, *more, command="solve", stop=lambda count: False, status=0):
        counter, offer = itertools.count(1), Checkpoints.offer

        def interrupted(*arguments):
            if stop(next(counter)):
                signal.raise_signal(signal.SIGUSR1)
            offer(*arguments)

        with monkeypatch.context() as patch:
            patch.setattr(Checkpoints, "offer", interrupted)
            ended = main([command, *jobs.words(kind), "-o", str(output), *map(str, more)])
        messages = capsys.readouterr().err
        assert ended == status, messages
        return messages

    return solve


@pytest.fixture
def parts(solve, output):
    """The folder of the job "subdomains", stopped after three of its six parts."""
    folder = output.with_name("map.h5.parts")
    solve("subdomains", stop=lambda count: len(list(folder.glob("0*.h5"))) == 3, status=75)
    return folder
