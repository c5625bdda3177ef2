"""Compiled code that is kept on disk."""

import shutil
import sys

from running import run

SOURCE = """
import logging, sys
from typing import NamedTuple
from dustmpi.runtime.compiled import compiled

class {0}(NamedTuple):
    side: float

@compiled
def area(square):
    return square.side**2

logging.basicConfig(level=logging.INFO)
print(area({0}(eval(sys.argv[1]))), sum(area.stats.cache_hits.values()))
"""


def area(folder, side="3.0", cache="cache"):
    """It prints the area, and how many kernels came from the disk."""
    env = {"NUMBA_CACHE_DIR": str(folder / cache)}
    return run(sys.executable, "-B", "-c", "import kernel", side, cwd=folder, env=env)


def test_kernels_are_kept_and_survive_an_upgrade_that_renames_a_class(tmp_path):
    (tmp_path / "kernel.py").write_text(SOURCE.format("Square"))
    first, second = area(tmp_path), area(tmp_path)
    assert (first.stdout, second.stdout) == ("9.0 0\n", "9.0 1\n")
    assert "Compiling" in first.stderr
    assert not second.stderr
    (tmp_path / "kernel.py").write_text(SOURCE.format("Tile"))
    assert area(tmp_path).stdout == "9.0 0\n"


UPGRADED_MEANWHILE = """
from pathlib import Path
from dustmpi.runtime.compiled import compiled

POWER = 2

@compiled
def area(side):
    return side**POWER

file = Path(__file__)
file.write_text(file.read_text().replace(f"POWER = {2}", f"POWER = {3}"))
print(area(3.0))
"""


def test_a_run_that_outlasts_an_upgrade_leaves_no_old_code_for_the_new_version(tmp_path):
    (tmp_path / "kernel.py").write_text(UPGRADED_MEANWHILE)
    assert [area(tmp_path).stdout for _ in range(2)] == ["9.0\n", "27.0\n"]


def test_two_ranks_that_compile_different_signatures_at_once(tmp_path):
    """Each finds the cache empty. One is the last to write its index, and the other its code."""
    (tmp_path / "kernel.py").write_text(SOURCE.format("Square"))
    area(tmp_path, "3.0", "first")
    area(tmp_path, "3", "second")
    for rank, left_out in ("first", "*.nbc"), ("second", "none"), ("first", "*.nbi"):
        ignore = shutil.ignore_patterns(left_out)
        shutil.copytree(tmp_path / rank, tmp_path / "cache", ignore=ignore, dirs_exist_ok=True)
    assert (area(tmp_path, "3.0").stdout, area(tmp_path, "3").stdout) == ("9.0 1\n", "9 1\n")
