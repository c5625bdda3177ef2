"""Catalogues with offsets, scales and floors: mocks of real dust, and two real catalogues together.

Run `python benchmarks/systematics.py [CASE ...]`. All need ../shared/data.
"""

import sys
from pathlib import Path

import numpy as np
from processes import CUBE, DATA, FOLDER, judge, run_cases, solve

import dustmpi
from dustmpi.mocks import make_mock
from dustmpi.mocks.scores import score_map

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from faulty import clipped, too_high, with_second_survey, write_each

STARS = 12_000
SEEDS = range(3)
TURNS = 3
# Each with its true offsets and scales.
FAULTS = {
    "0.06 mag too high": (too_high, [0.06], [1]),
    "a second survey": (with_second_survey, [0, 0.08], [1, 0.85]),
    "clipped at 0": (clipped, [0], [1]),
}


def mapped(label, stars, truth, *flags):
    """The run; and the errors of the density and the extinction, and the latter's coverage."""
    run = solve(label, *write_each(stars, FOLDER), "--positive", *flags)
    score = score_map(dustmpi.DustMap.open(run.path), truth)["test positions"]
    return run, [score.density_error, score.extinction_error, score.extinction_coverage_95]


def faults():
    mocks = [make_mock("cube", cube=CUBE, seed=seed, stars=STARS) for seed in SEEDS]
    clean = np.array([mapped("clean", mock.catalog, mock.truth)[1] for mock in mocks])
    print("  clean:", clean.mean(axis=0).round(4))
    for name, (spoil, offsets, scales) in FAULTS.items():
        runs, scores = zip(*(mapped(name, spoil(mock), mock.truth) for mock in mocks), strict=True)
        plain = [mapped("with no terms", spoil(mock), mock.truth, "--no-systematics")[1] for mock in mocks]
        print(
            f"  {name}:",
            np.mean(scores, axis=0).round(4),
            "and with no terms",
            np.mean(plain, axis=0).round(4),
        )
        density, extinction, _ = np.max(scores / clean, axis=0)
        judge("density error over the clean one, worst seed", density, at_most=1.12)
        judge("extinction error", extinction, at_most=1.25)
        judge("its 95 % interval holds, %", 100 * np.min(scores, axis=0)[2], at_least=90)
        misses = [(run["offsets"] - offsets) / run["offset_errors"] for run in runs]
        misses += [(run["relative_scales"] - scales)[1:] / run["relative_scale_errors"][1:] for run in runs]
        judge("largest miss of an offset or a scale, σ", np.abs(np.concatenate(misses)).max(), at_most=3)
        print("  inflations:", *(run["error_inflations"] for run in runs))


def cost():
    """Of the freedom, on a clean catalogue."""
    errors, times = [], []
    for mock in (make_mock("cube", cube=CUBE, seed=seed, stars=STARS) for seed in SEEDS):
        for _ in range(TURNS):
            free, plain = (
                mapped(flag, mock.catalog, mock.truth, flag) for flag in ("--systematics", "--no-systematics")
            )
            times.append(free[0].seconds / plain[0].seconds)
        errors.append(np.divide(free[1], plain[1]))
    judge("density error, worst seed", np.max(errors, axis=0)[0], at_most=1.05)
    judge("extinction error", np.max(errors, axis=0)[1], at_most=1.05)
    judge("time, in the median of the turns", np.median(times), at_most=1.15)


def hipparcos_and_kepler():
    """Each of three folds is predicted from the other two, with the terms and without."""
    files = [DATA / "hipparcos_ebv.fits", DATA / "kepler_giants.csv"]
    settings = {files[0].name: {"extinction_scale": 3.1}, files[1].name: {"band": "V"}}
    stars = dustmpi.Catalog.read(files, for_file=settings)
    results = [dustmpi.validate(stars, positive=True, systematics=on, folds=3) for on in (True, False)]
    print(results[0].model.likelihood.systematics.table([file.name for file in files]))
    for number, file in enumerate(files):
        densities = [result.log_densities[stars.origin == number] for result in results]
        rms = [np.sqrt(np.mean(result.residual[stars.origin == number] ** 2)) for result in results]
        gain = densities[0] - densities[1]
        print(
            f"  {file.name}: rms {rms[0]:.4f} mag with the terms, {rms[1]:.4f} without; ln density "
            f"{densities[0].mean():.4f} and {densities[1].mean():.4f}, "
            f"a gain of {gain.mean():.4f} ± {gain.std() / np.sqrt(len(gain)):.4f}"
        )


if __name__ == "__main__":
    run_cases(faults, cost, hipparcos_and_kepler)
