"""Compiled code that is kept on disk."""

import os
import subprocess
import sys

LOOP = """
from typing import NamedTuple
from dustmpi.runtime.compiled import compiled

class {0}(NamedTuple):
    side: float

@compiled
def area(square):
    return square.side**2

print(area({0}(3.0)), sum(area.stats.cache_hits.values()))
"""


def test_loops_are_kept_and_survive_an_upgrade_that_renames_a_class(tmp_path):
    def run():
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        command = [sys.executable, "-B", "-c", "import loop"]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True, timeout=120).split()

    (tmp_path / "loop.py").write_text(LOOP.format("Square"))
    assert run() == ["9.0", "0"]
    assert run() == ["9.0", "1"]
    (tmp_path / "loop.py").write_text(LOOP.format("Tile"))
    assert run() == ["9.0", "0"]
