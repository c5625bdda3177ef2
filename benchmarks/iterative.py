"""The iterative solver: how it scales, how good its error bars are, and how it copes with real data.

Run as `python benchmarks/iterative.py [CASE ...]`, on at least two idle cores. `largest` needs 5 GB.

Missed on the machine of docs/benchmarks.md: `ranks_mean` gives 1.38, where `ceiling` gives 1.92. The
iterations of `largest` have no margin.
"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from processes import (
    DATA,
    DISK_GRID,
    DISK_PRIOR,
    SKIES,
    disk_stars,
    disk_truth,
    judge,
    mock,
    points_table,
    rms,
    run_cases,
    solve,
)

from dustmpi.mocks import make_mock


def disk(label, stars, *flags, sky="prior", **how):
    run = solve(f"{stars:,} stars, {label}", disk_stars(sky, stars), *DISK_PRIOR, *DISK_GRID, *flags, **how)
    print(f"      {run['iterations']} iterations")
    return run


def two_ranks(*flags):
    """The runs take turns, as a shared machine's speed drifts."""
    turns = [[disk(f"on {ranks}", 10**6, *flags, ranks=ranks).seconds for ranks in (1, 2)] for _ in range(5)]
    judge("speed-up of 2 ranks, the median", np.median([one / two for one, two in turns]), at_least=1.7)


def ranks_mean():
    two_ranks("--mean-only")


def ceiling():
    """Two lone solves side by side exchange nothing, so no program can gain more from the second core."""

    def seconds(label):
        return disk(label, 10**6, "--mean-only").seconds

    with ThreadPoolExecutor(2) as pool:
        gains = [
            2 * seconds("alone") / np.mean(list(pool.map(seconds, ["beside another"] * 2))) for _ in range(5)
        ]
    print(f"  two cores do {np.median(gains):.2f} × the work of one; the turns gave {np.round(gains, 2)}")


def ranks_errors():
    two_ranks()


def largest():
    for sky in SKIES:
        small, large = (disk(sky, stars, "--mean-only", sky=sky, ranks=2) for stars in (10**6, 10**7))
        judge("GB for ten million stars", sum(large.peaks) / 1e9, at_most=8)
        judge("their time, over a million's", large.seconds / small.seconds, at_most=8)
        judge("iterations, likewise", large["iterations"] / small["iterations"], at_most=1.5)


def memory():
    one, four = (max(disk(f"on {n}", 4 * 10**6, "--mean-only", ranks=n).peaks) for n in (1, 4))
    judge("memory of a rank, 4 ranks over 1", four / one, at_most=0.4)


def errors():
    """Against the exact solve on the same cells, and then against the truth."""
    table = points_table(make_mock("prior", stars=3000, seed=1).catalog.xyz)
    job = mock("prior", 10_000)[0], *DISK_PRIOR, "--points", table, "--integrated", "--subdomains", 1
    found = solve("iterative", *job, "--solver", "iterative", threads=2)
    exact = solve("direct", *job, "--solver", "direct", "--cells", "grid", threads=2)
    for mean, std in ("points/mean", "points/std"), ("points/extinction", "points/extinction_std"):
        judge(f"{mean}: rms error in σ", rms((found[mean] - exact[mean]) / exact[std]), at_most=0.01)
        error = 100 * np.abs(found[std] / exact[std] - 1)
        judge(f"{std}: {error.max():.1f} % off at worst; median", np.median(error), at_most=5)

    mean, both = disk("the mean", 10**5, "--mean-only"), disk("with standard deviations", 10**5)
    print(f"  the standard deviations cost {both.seconds / mean.seconds - 1:.1f} × the mean")
    xyz = np.stack(np.meshgrid(*(both[f"grid/{axis}"] for axis in "xyz"), indexing="ij"), axis=-1)
    among_stars = np.hypot(xyz[..., 0], xyz[..., 1]) < 500
    truth = disk_truth("prior").density(xyz[among_stars])
    z = (both["grid/mean"][among_stars] - truth) / both["grid/std"][among_stars]
    judge("spread of (mean − truth) / std", z.std(), at_least=0.9, at_most=1.1)


def deflation():
    clumped = DATA / "gaia_dr3_cluster_members.csv.gz", "--scale-length", 500, "--variance", 1e-6
    clumped += "--voxel", 200
    for job in [(mock("prior", 10**5)[0], *DISK_PRIOR, *DISK_GRID)] + [clumped] * DATA.is_dir():
        for vectors in 0, 20:
            flags = "--mean-only", "--solver", "iterative", "--samples", 8, "--deflate", vectors
            run = solve(f"{job[0].name}, 8 samples, {vectors} vectors", *job, *flags, ranks=2)
            print(f"      {run['iterations']} iterations")


def real():
    """With a fitted prior: as planned, and then by iteration, which fails unless it converges."""
    jobs = [[mock("gaia-wedge", 52_000)[0]]]
    if DATA.is_dir():
        jobs.append([DATA / "gaia_dr3_cluster_members.csv.gz"])
        jobs.append([DATA / "starhorse_ngc1605.fits", "--column", "distance=dist50:kpc"])
    for job in jobs:
        solve(job[0].name, *job, ranks=2)
        run = solve("its mean", *job, "--solver", "iterative", "--mean-only", ranks=2)
        print(f"      {run['iterations']} iterations")


if __name__ == "__main__":
    run_cases(ranks_mean, ceiling, ranks_errors, largest, memory, errors, deflation, real)
