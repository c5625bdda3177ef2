"""The direct solver: the kernel, the paper's three cost cases, and what a second rank brings.

Run as `python benchmarks/direct.py [CASE ...]`, on at least two idle cores.

Missed on the machine of docs/benchmarks.md: at α = 1.5, `kernel` is 16 times as fast as NumPy.
"""

import time
import timeit

import numpy as np
from processes import DATA, DISK_PRIOR, judge, mock, points_table, run_cases, solve
from scipy.linalg import blas, lapack
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from dustmpi import Prior
from dustmpi.gaussian.cells.sightline import cell_counts
from dustmpi.gaussian.cells.tiles import Tiles
from dustmpi.mocks import make_mock


def kernel():
    """All the pairs are within λ, so none is skipped."""
    xyz, weights = np.random.default_rng(0).uniform(0, 80, (2048, 3)), np.ones((2048, 1))
    for alpha in 1, 1.5:
        prior = Prior(150, 4e-6, alpha)
        tiles = Tiles.pack(prior, xyz)
        ways = (
            lambda tiles=tiles: tiles.convolve(weights, xyz)[:, 0],
            lambda prior=prior: prior.covariance(cdist(xyz, xyz)).sum(axis=1),
        )
        np.testing.assert_allclose(ways[0](), ways[1](), rtol=1e-10)
        ours, plain = (1e9 * min(timeit.repeat(way, number=1, repeat=7)) / len(xyz) ** 2 for way in ways)
        judge(
            f"α = {alpha}: {ours:.2f} ns a value, and NumPy {plain:.0f} ns; ratio", plain / ours, at_least=20
        )


def bare_seconds(stars, points, threads=2):
    """A Cholesky factorisation and a triangular solve, on matrices that are already in memory."""
    matrix, right = np.full((stars, stars), 0.5, order="F"), np.ones((stars, points), order="F")
    np.fill_diagonal(matrix, 1.5)
    with threadpool_limits(threads):
        start = time.perf_counter()
        upper, _ = lapack.dpotrf(matrix, clean=False, overwrite_a=True)
        blas.dtrsm(1.0, upper, right, trans_a=1, overwrite_b=1)
        return time.perf_counter() - start


def paper_case(stars, cells, points):
    """The paper's simulated wedge and its λ, with the cell size that gives this J.

    At λ = 2 kpc nearly all pairs of cells correlate, and so does every point with every star.
    """
    catalog = make_mock("gaia-wedge", stars=stars).catalog
    size = brentq(lambda size: cell_counts(catalog.distance, size).sum() - cells, 1, 2000)
    table = points_table(make_mock("gaia-wedge", stars=points, seed=1).catalog.xyz)
    flags = ["--scale-length", 2000, "--variance", 1.8e-7, "--cell-size", size, "--points", table]
    flags += ["--cells", "sightline", "--solver", "direct", "--subdomains", 1]
    label = f"N = {stars:,}, J = {cell_counts(catalog.distance, size).sum():,}, {points:,} points"
    return solve(label, mock("gaia-wedge", stars)[0], *flags, threads=2)


def paper():
    paper_case(230, 3203, 30_000)
    paper_case(1000, 8185, 30_000)


def against_lapack(stars):
    """The paper's largest case, or a smaller one with as many cells to a star. The two take turns."""
    turns = [(paper_case(stars, 10 * stars, 30_000), bare_seconds(stars, 30_000)) for _ in range(3)]
    print("  bare LAPACK:", ", ".join(f"{bare:.1f} s" for _, bare in turns))
    judge("time over that, the median", np.median([run.seconds / bare for run, bare in turns]), at_most=1.4)
    judge("GB beyond 8 N² bytes", (turns[0][0].peaks[0] - 8 * stars**2) / 1e9, at_most=1)


def largest():
    against_lapack(10_000)


def smaller():
    against_lapack(8000)


def kepler():
    if not DATA.is_dir():
        return print(f"  skipped: there is no {DATA}")
    flags = "--scale-length", 2000, "--variance", 3e-7, "--cell-size", 250
    return solve("2 ranks", DATA / "kepler_giants.csv", *flags, ranks=2)


def subdomains():
    job = mock("prior", 12_000)[0], *DISK_PRIOR, "--solver", "direct", "--subdomains", 16, "--voxel", 25
    one, two = solve("1 rank, 1 thread", *job), solve("2 ranks", *job, ranks=2)
    judge("speed-up", one.seconds / two.seconds, at_least=1.7)


def distributed():
    """One K, with its standard deviations at 5,000 points."""
    table = points_table(make_mock("prior", stars=5000, seed=1).catalog.xyz)
    job = mock("prior", 10_000)[0], *DISK_PRIOR, "--solver", "direct", "--subdomains", 1, "--points", table
    threads, ranks = solve("2 threads", *job, threads=2, turns=2), solve("2 ranks", *job, ranks=2, turns=2)
    judge("2 ranks over 2 threads", ranks.seconds / threads.seconds, at_most=1.3)
    spread = solve("2 ranks, ScaLAPACK", *job, "--factorization", "scalapack", ranks=2)
    print(f"  ScaLAPACK over 2 threads: {spread.seconds / threads.seconds:.2f}")
    gaps = [(run["points/mean"] - threads["points/mean"]) / threads["points/std"] for run in (ranks, spread)]
    judge("the largest difference of the means, in σ", np.abs(gaps).max(), at_most=1e-6)


if __name__ == "__main__":
    run_cases(kernel, paper, largest, smaller, kepler, subdomains, distributed)
