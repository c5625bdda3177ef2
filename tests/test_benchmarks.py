"""The benchmarks are too slow to run here, but they must keep up with the code that they call."""

import re
import sys

from running import ROOT, run

BENCHMARKS = ROOT / "benchmarks"


def python(*arguments):
    return run(sys.executable, *arguments, cwd=BENCHMARKS).stdout


def test_the_benchmarks_that_need_no_other_package_import():
    names = [path.stem for path in BENCHMARKS.glob("*.py") if "import nifty" not in path.read_text()]
    assert "processes" in names
    python("-c", f"import {', '.join(names)}")


def test_the_manual_gives_the_cost_models_projection():
    seconds = re.search(r"(?m)^4 nodes: (\d+ s),", python("projection.py"))[1]
    assert f"{seconds} on 4 nodes" in (ROOT / "docs/benchmarks.md").read_text("utf-8")
