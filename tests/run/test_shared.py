"""What ranks do with their shares of the stars is what one rank does with them all."""

import sys

from running import ROOT, launcher, run


def test_uneven_and_empty_shares_give_what_the_whole_does(tmp_path):
    done = run(*launcher(3), sys.executable, ROOT / "tests/run/shared_stars.py", tmp_path)
    assert done.stdout.count("equal") == 3
