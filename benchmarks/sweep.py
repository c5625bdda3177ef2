"""Small positive maps of many kinds of sky: each must be right within its errors, or warn.

Run `python benchmarks/sweep.py [CASE ...]`. A case is twenty seeded skies, solved with no flag but
--positive. A solve that fails ends the run.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from processes import FOLDER, judge, run_cases, timed

import dustmpi

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from small_skies import SmallSky, extinction_z_rms

SKIES_A_CASE = 20
CASES = 4


def outcome(sky):
    """The rms of the extinction's z, and whether the map warns."""
    mock = sky.mock()
    stars, path = FOLDER / f"{sky.seed}.fits", FOLDER / f"{sky.seed}.h5"
    mock.catalog.write(stars)
    timed([sys.executable, "-m", "dustmpi", "solve", stars, "--positive", "-o", path], threads=1)
    with dustmpi.DustMap.open(path) as dust:
        z_rms, warnings = extinction_z_rms(dust, mock.truth), dust.warnings
    print(
        f"  {sky}\n      z rms {z_rms:.2f}",
        *(f"{text[:70]}…" for text in warnings),
        sep="\n      ",
        flush=True,
    )
    return z_rms, bool(warnings)


def sweep(first):
    skies = map(SmallSky.drawn, range(first, first + SKIES_A_CASE))
    z_rms, warns = map(np.array, zip(*map(outcome, skies), strict=True))
    print(f"  {warns.sum()} of {len(warns)} maps warn, and {(z_rms[warns] < 3).sum()} of those are right")
    judge("largest z rms of a map that does not warn", z_rms[~warns].max(initial=0), at_most=3)


def case(first):
    run = partial(sweep, first)
    run.__name__ = f"from_{first}"
    return run


if __name__ == "__main__":
    run_cases(*map(case, range(0, CASES * SKIES_A_CASE, SKIES_A_CASE)))
