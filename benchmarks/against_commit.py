"""Whether a change has left the maps, the time and the memory as they were.

Run as `BENCHMARK_COMMIT=HEAD~1 python benchmarks/against_commit.py [CASE ...]`, on two idle cores and with
../shared/data. The two versions take turns as whole processes, and the quickest turn of each counts.
"""

import contextlib
import io
import os

import h5py
import numpy as np
from positive import distances_in_sigma, sky
from processes import DATA, DISK_GRID, DISK_PRIOR, checked_out, disk_stars, judge, rms, run_cases, solve

from dustmpi import DustMap
from dustmpi.mocks.scores import score_map

COMMIT = os.environ.get("BENCHMARK_COMMIT", "HEAD")
TURNS = int(os.environ.get("BENCHMARK_TURNS", 3))  # the first of which may compile
SIGMA_OF = {"mean": "std", "samples": "std", "std": "std"}
SIGMA_OF |= dict.fromkeys(("extinction", "extinction_samples", "extinction_std"), "extinction_std")


def in_turns(label, *arguments, **how):
    print(f"  {label}", flush=True)
    with contextlib.redirect_stdout(io.StringIO()):
        sources = checked_out(COMMIT), None
        turns = [[solve("", *arguments, source=source, **how) for source in sources] for _ in range(TURNS)]
    old, new = (min(runs, key=lambda run: run.seconds) for runs in zip(*turns, strict=True))
    judge(f"  time over {old.seconds:.1f} s", new.seconds / old.seconds, at_most=1.05)
    judge(f"  memory over {max(old.peaks) / 1e9:.2f} GB", max(new.peaks) / max(old.peaks), at_most=1.05)
    return old, new


def differences(old, new):
    """Of each stored field, in σ."""
    with h5py.File(old.path) as file:
        names = [(group, name) for group in ("points", "grid", "sky") for name in file.get(group, ())]
    for group, name in names:
        if name in SIGMA_OF:
            sigma = old[f"{group}/{SIGMA_OF[name]}"]
            yield ((new[f"{group}/{name}"] - old[f"{group}/{name}"])[..., sigma > 0]) / sigma[sigma > 0]


def gaussian(label, *arguments, **how):
    gaps = differences(*in_turns(label, *arguments, **how))
    judge("  the largest difference, σ", max(np.abs(gap).max() for gap in gaps), at_most=1e-6)


def approximate(label, *arguments, truth=None, **how):
    old, new = in_turns(label, *arguments, **how)
    judge("  the field that differs most, σ rms", max(map(rms, differences(old, new))), at_most=0.05)
    if truth:
        with DustMap.open(old.path) as before, DustMap.open(new.path) as after:
            if "--positive" in arguments:
                print(
                    "    queries differ by",
                    np.round(distances_in_sigma(before, after, truth.test_positions), 4),
                )
            scores = [vars(score_map(dust, truth)["test positions"]) for dust in (before, after)]
        for name in "density_error", "extinction_error", "coverage_95", "extinction_coverage_95":
            print(f"    {name}: {scores[0][name]:.4f}, and now {scores[1][name]:.4f}")


def direct():
    job = disk_stars("prior", 5000), *DISK_PRIOR, "--voxel", 40, "--integrated", "--samples", 2
    gaussian("continuous", *job, threads=2)
    gaussian("the paper's cells, in subdomains", *job, "--cell-size", 40, "--subdomains", 4, ranks=2)
    gaussian("ScaLAPACK", *job, "--voxel", 100, "--factorization", "scalapack", ranks=2)
    gaussian("Kepler giants, with no flags", DATA / "kepler_giants.csv", threads=2)


def iterative():
    flags = *DISK_PRIOR, "--solver", "iterative", "--voxel", 40, "--integrated", "--samples", 2
    gaussian("a stored G", disk_stars("prior", 20_000), *flags, "--cell-size", 10, threads=2)
    gaussian(
        "the paper's cells", disk_stars("prior", 2000), *flags, "--cells", "sightline", "--cell-size", 40
    )
    gaussian("a fan, on real dust", disk_stars("cube", 200_000), *DISK_PRIOR, *DISK_GRID, ranks=2)


def robust():
    stars, truth = sky("messy", 0, 5000)
    approximate("fitted and direct", stars, "--noise", "robust", "--voxel", 20, truth=truth, threads=2)
    flags = "--scale-length", 100, "--variance", 2e-6, "--scatter", 0.02, "--voxel", 20
    approximate(
        "iterative", stars, "--noise", "robust", *flags, "--solver", "iterative", truth=truth, ranks=2
    )
    approximate("--reject-outliers", stars, "--reject-outliers", 4, *flags, truth=truth, ranks=2)


def positive():
    for name, ranks in ("clean", 1), ("messy", 1), ("messy", 2):
        stars, truth = sky(name)
        approximate(f"{name}, on {ranks}", stars, "--positive", truth=truth, ranks=ranks)


def positive_samples():
    stars, truth = sky("messy", 0, 5000)
    approximate("samples", stars, "--positive", "--samples", 16, truth=truth)
    approximate("subdomains", stars, "--positive", "--subdomains", 4, truth=truth, ranks=2)


def positive_large():
    stars, truth = sky("clean", 0, 200_000)
    approximate("200,000 stars", stars, "--positive", truth=truth, ranks=2)


def positive_catalogues():
    for name in "kepler_giants.csv", "gaia_dr2_ophiuchus.vot", "clusters_dias2021.csv":
        approximate(name, DATA / name, "--positive")


if __name__ == "__main__":
    run_cases(direct, iterative, robust, positive, positive_samples, positive_large, positive_catalogues)
