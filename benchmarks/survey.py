"""The positive model on the survey sky and on real stars, with no setting but --positive.

Run `python benchmarks/survey.py [CASE ...]`, on two idle cores and with ../shared/data. Every score is taken
by querying the stored map. `accuracy` and `hipparcos` also draw their pictures in docs/images.

Missed on the machine of docs/benchmarks.md: `ranks` gives 1.5, and the last shell's extinction in `accuracy`
is 0.1054 mag.
"""

import os
from functools import cache
from itertools import pairwise

import numpy as np
from pictures import save_slices
from positive import distances_in_sigma, mapped
from processes import CUBE, DATA, KEPT, checked_out, judge, rms, run_cases, solve

from dustmpi import DustMap
from dustmpi.domain.cone import recorded_cores
from dustmpi.mocks import Truth, make_mock
from dustmpi.mocks.cube import Cube
from dustmpi.mocks.scores import score_map
from dustmpi.mocks.survey import SHELLS
from dustmpi.runtime.compiled import using_threads
from dustmpi.units import MAG_PER_ATTENUATION, distance_of

RELEASE = "554adf4"  # the last with one uniform lattice
TURNS = int(os.environ.get("BENCHMARK_TURNS", 2))
LARGEST_LIMIT = float(os.environ.get("BENCHMARK_LIMIT", 14.5))
DENSITY_ERRORS = 0.33, 0.42, 0.56, 0.73
EXTINCTION_ERRORS = 0.0064, 0.016, 0.037, 0.105  # mag
STEP = 0.5  # pc, across a face


def survey(limit=9):
    """The file of the stars that are brighter than a limit, and their truth."""
    path = KEPT / f"survey-{limit:g}.fits"
    if not path.exists():
        with using_threads(2):
            make_mock("survey", cube=CUBE, limit=limit).write(path)
    return path, Truth.read(path.with_suffix(".truth.h5"))


@cache
def survey_map(ranks=1, limit=9):
    return mapped(f"a limit of {limit:g}, on {ranks}", survey(limit)[0], "--positive", ranks=ranks)


def shell_scores(dust, truth):
    scores = score_map(dust, truth)
    shells = [scores[f"{near:g} to {far:g} pc"] for near, far in pairwise(SHELLS)]
    for name in (
        "density_error",
        "extinction_error",
        "cloud_coverage_95",
        "extinction_coverage_95",
        "extinction_bias",
    ):
        print(f"  {name}:", *(f"{vars(shell)[name]:.4f}" for shell in shells))
    return shells


def accuracy():
    dust, truth = survey_map()[1], survey()[1]
    for number, shell in enumerate(shell_scores(dust, truth)):
        judge(f"to {SHELLS[number + 1]:g} pc: density", shell.density_error, at_most=DENSITY_ERRORS[number])
        judge("  extinction, mag", shell.extinction_error, at_most=EXTINCTION_ERRORS[number])
        if number < 3:
            judge("  95 % interval holds in clouds, %", 100 * shell.cloud_coverage_95, at_least=80)
            judge("  for the extinction", 100 * shell.extinction_coverage_95, 88, 99)
    judge_steps("levels", dust, lambda xyz: dust.query_xyz(xyz, "resolution"))
    save_slices("survey", {"truth": truth.density, "map of 183,000 stars": dust.query_xyz}, radius=700)


def judge_steps(name, dust, side_of):
    """Of ln ρ, between pairs of points that a face parts, and between the pairs next to those."""
    random = np.random.default_rng(0)
    xyz, step = random.uniform(-1, 1, (400_000, 3)) * [700, 700, 150], random.normal(size=(400_000, 3))
    step *= STEP / distance_of(step)[:, None]
    across = side_of(xyz) != side_of(xyz + step)
    logs = [np.log(dust.query_xyz(xyz[across] + count * step[across])) for count in range(-1, 3)]
    before, at_face, after = map(rms, np.diff(logs, axis=0))
    judge(
        f"steps across the faces of {name}, over those beside them",
        at_face / rms([before, after]),
        at_most=1.05,
    )


def release():
    runs = [
        [solve(label, survey()[0], "--positive", source=source) for label, source in sources]
        for sources in [[("the release", checked_out(RELEASE)), ("now", None)]] * TURNS
    ]
    old, new = (min(each, key=lambda run: run.processor_seconds) for each in zip(*runs, strict=True))
    shell_scores(DustMap.open(old.path), survey()[1])
    judge("processor time over the release's", new.processor_seconds / old.processor_seconds, at_most=0.5)
    judge("memory over the release's", sum(new.peaks) / sum(old.peaks), at_most=1)


def ranks():
    runs = [[solve(f"on {n}", survey()[0], "--positive", ranks=n) for n in (1, 2)] for _ in range(TURNS)]
    one, two = (min(each, key=lambda run: run.seconds) for each in zip(*runs, strict=True))
    judge("speed-up of 2 ranks", one.seconds / two.seconds, at_least=1.7)
    for count, dust in (2, DustMap.open(two.path)), (3, survey_map(3)[1]):
        gaps = distances_in_sigma(DustMap.open(one.path), dust, survey()[1].test_positions)
        judge(f"{count} ranks from one, σ rms", max(gaps), at_most=0.02)


def subdomains():
    (stars, truth), (whole, dust) = survey(), survey_map()
    run, split = mapped("8 subdomains", stars, "--positive", "--subdomains", 8)
    density, extinction = distances_in_sigma(dust, split, truth.test_positions)
    judge("from one subdomain: density, σ rms", density, at_most=0.1)
    judge("extinction", extinction, at_most=0.1)
    cores = recorded_cores(split.attrs["plan"])
    judge_steps("subdomains", split, lambda xyz: np.argmin([core.distance_to(xyz) for core in cores], axis=0))
    print(f"  the whole run's memory over one subdomain's: {max(run.peaks) / max(whole.peaks):.2f}")


def million():
    small, (run, dust) = survey_map(2)[0], survey_map(2, 10.75)
    first, second, *_ = shell_scores(dust, survey(10.75)[1])
    judge("density error to 200 pc", first.density_error, at_most=0.28)
    judge("to 400 pc", second.density_error, at_most=0.32)
    judge("memory, GB", sum(run.peaks) / 1e9, at_most=7)
    judge("time over that of 183,000 stars", run.seconds / small.seconds, at_most=6)


def largest():
    stars, truth = survey(LARGEST_LIMIT)
    run, dust = mapped(f"a limit of {LARGEST_LIMIT:g}", stars, "--positive", "--memory", 7.5, ranks=2)
    print(f"  {len(dust['stars/row']):,} stars", *dust.warnings, sep="\n  ")
    shell_scores(dust, truth)
    judge("memory, GB", sum(run.peaks) / 1e9, at_most=16)


def hipparcos():
    dust = mapped("Hipparcos", DATA / "hipparcos_ebv.fits", "--positive", "--extinction-scale", 3.1)[1]
    cube = Truth((Cube.read(CUBE, None, np.full(3, 300)),))
    xyz = np.random.default_rng(0).uniform(-1, 1, (40_000, 3)) * [280, 280, 150]
    xyz = xyz[(distance_of(xyz) > 80) & (distance_of(xyz) < 280)]
    correlation = np.corrcoef(np.sqrt(dust.query_xyz(xyz)), np.sqrt(cube.density(xyz)))[0, 1]
    gaps = dust.query_xyz(xyz, integrated=True) - MAG_PER_ATTENUATION * cube.attenuation(xyz)
    judge("correlation of √ρ with the cube's", correlation, at_least=0.7)
    judge("mean |difference| of the extinction, mag", np.mean(abs(gaps)), at_most=0.055)
    save_slices(
        "hipparcos", {"Edenhofer et al. 2024": cube.density, "map of Hipparcos stars": dust.query_xyz}
    )


if __name__ == "__main__":
    run_cases(accuracy, release, ranks, subdomains, million, largest, hipparcos)
