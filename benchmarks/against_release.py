"""Speed against the first release, on the trial disk's prior draw and on real dust in the same volume.

Run as `python benchmarks/against_release.py [CASE ...]`, in a Git checkout and on two idle cores. The two
versions take turns, as whole processes on 2 ranks with the same cells.

Missed on the machine of docs/benchmarks.md: `mean` gives 2.9, and `samples` 3.25 and 3.9.
"""

from functools import cache
from statistics import median

from processes import (
    DISK_GRID,
    DISK_PRIOR,
    SKIES,
    checked_out,
    disk_stars,
    judge,
    points_table,
    rms,
    run_cases,
    solve,
)

from dustmpi.mocks import make_mock

RELEASE = "86a3ba2"


@cache
def release():
    """The folder of the release, with its kernels compiled."""
    folder = checked_out(RELEASE)
    flags = "--solver", "iterative", "--integrated", "--samples", 1, "--points", some_points(100)
    solve("compiling the release", disk_stars("prior", 2000), *DISK_PRIOR, *flags, source=folder)
    return folder


def some_points(count):
    return points_table(make_mock("prior", stars=count, seed=1).catalog.xyz)


def compare(stars, target, *flags, turns=1):
    """The last two runs on each sky."""
    solve("compiling", disk_stars("prior", 200_000), *DISK_PRIOR, *flags, ranks=2)  # stars enough for a fan
    for sky in SKIES:
        job = disk_stars(sky, stars), *DISK_PRIOR, *flags
        ratios = []
        for _ in range(turns):
            old = solve(f"{sky}, the release", *job, ranks=2, source=release())
            new = solve(f"{sky}, this version", *job, ranks=2)
            ratios.append(old.seconds / new.seconds)
        judge(f"{sky}: speed-up, the median of {turns}", median(ratios), at_least=target)
        yield old, new


def mean():
    for old, new in compare(10**6, 3, *DISK_GRID, "--mean-only", turns=3):
        print(f"      iterations: {old['iterations']} and {new['iterations']}")


def samples():
    for old, new in compare(200_000, 4, *DISK_GRID, "--mean-only", "--samples", 16):
        print(f"      iterations: {old['iterations']} and {new['iterations']}")


def errors():
    flags = "--cell-size", 10, "--points", some_points(20_000), "--integrated"
    for old, new in compare(200_000, 4, *flags):
        gap = rms((new["points/mean"] - old["points/mean"]) / old["points/std"])
        print(f"      the densities differ by {gap:.2f} σ rms")


if __name__ == "__main__":
    run_cases(mean, samples, errors)
