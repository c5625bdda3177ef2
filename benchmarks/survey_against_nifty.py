"""The survey sky, on one core each: `--positive` beside NIFTy.re's iterative charted refinement.

Run `pip install "nifty[re]" healpy` in another environment, and then
`NIFTY_PYTHON=ITS_PYTHON python benchmarks/survey_against_nifty.py [CASE ...]`. It needs ../shared/data.
NIFTy is given our fitted prior, its set-up for nothing, and 10 × our processor time. A case is a setting.
"""

import json
import os
import sys
from functools import partial
from pathlib import Path

import numpy as np
from processes import FOLDER, judge, run_cases, timed
from survey import shell_scores, survey, survey_map

from dustmpi import Catalog
from dustmpi.mocks.survey import SHELLS
from dustmpi.units import MAG_PER_ATTENUATION, distance_of

PATIENCE = 10
# `pairs` are those of mirrored samples in each round, with the last for all later ones; none finds the mode.
# A round takes so many Newton `steps` of so many `iterations`, and each sample takes those of `sampling`.
USUAL = {"missed": 0.05, "steps": 3, "sampling": 100, "map": "smap"}
SETTINGS = {
    "fine": USUAL | {"nside": 32, "shells": 64, "iterations": 150, "pairs": [0]},
    "coarse": USUAL | {"nside": 16, "shells": 48, "iterations": 300, "pairs": [0] * 6 + [1]},
}


def against(settings):
    (stars, truth), (run, dust) = survey(), survey_map()
    ours = np.array([[shell.density_error, shell.extinction_error] for shell in shell_scores(dust, truth)]).T
    catalog, xyz = Catalog.read(stars), truth.test_positions
    problem, output = FOLDER / "problem.npz", FOLDER / "answers.npz"
    np.savez(
        problem,
        xyz=catalog.xyz,
        attenuation=catalog.extinction / MAG_PER_ATTENUATION,
        error=catalog.extinction_error / MAG_PER_ATTENUATION,
        tests=xyz,
        seconds=PATIENCE * run.processor_seconds,
        **{name: dust.attrs[name] for name in ("scales", "log_variances", "median_density", "scale_height")},
    )
    python, script = (
        os.environ.get("NIFTY_PYTHON", sys.executable),
        Path(__file__).with_name("nifty_re_solve.py"),
    )
    timed([python, script, problem, json.dumps(settings), output], threads=1)

    per_shell = partial(np.bincount, np.digitize(distance_of(xyz), SHELLS) - 1)
    true_density, true_attenuation, nearest = truth.density(xyz), truth.attenuation(xyz), np.inf
    for seconds, density, attenuation in zip(*np.load(output).values(), strict=True):
        theirs = [
            per_shell(abs(density - true_density)) / per_shell(true_density),
            MAG_PER_ATTENUATION * per_shell(abs(attenuation - true_attenuation)) / per_shell(),
        ]
        print(f"  NIFTy at {seconds:.0f} s: density {theirs[0].round(3)}, extinction {theirs[1].round(4)}")
        nearest = min(nearest, np.mean(theirs / ours))
    judge("its errors over ours, averaged, in its best round", nearest, at_least=1)


def case(name):
    run = partial(against, SETTINGS[name])
    run.__name__ = name
    return run


if __name__ == "__main__":
    run_cases(*map(case, SETTINGS))
