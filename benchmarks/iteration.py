"""One iteration from inside: the accuracy of the fan of rays, and the share of the memory bandwidth in use.

Run as `python benchmarks/iteration.py [CASE ...]`, on one idle core. It needs 4 GB.
"""

import time
from unittest import mock as patching

import numpy as np
from processes import SKIES, disk_stars, disk_truth, rms, run_cases

from dustmpi import Catalog, Prior, solve
from dustmpi.gaussian.cells.grid import GridCost
from dustmpi.gaussian.iterative.block_rows import BlockRows
from dustmpi.linalg.cg import ConjugateGradients
from dustmpi.mocks import make_mock

PRIOR, SPACING = Prior(150, 4e-6), 10
FIELDS = ("mean", "std"), ("extinction", "extinction_std")
# Bytes that an iteration on one column in single precision must read or write.
STAR_BYTES = (
    2 * (28 + 4)  # the fan, each way
    + (3 * 16 + 5 * 4)  # the preconditioner
    + (8 + 3 * 4)  # the noise
    + 4 * (8 + 4)  # to single precision and back, twice
    + 13 * 8  # PETSc's two dot products and three updates
)
NODE_BYTES = 2 * (16 + 8) + 2 * (16 + 8)  # the fan and the convolution, each way


def fan():
    """The map with the fan, against that with a stored G, and both against the truth."""
    points = make_mock("prior", stars=3000, seed=1).catalog.xyz
    options = {"points": points, "integrated": True, "cell_size": SPACING, "tolerance": 1e-3, "threads": 1}
    for sky in SKIES:
        catalog, truth = Catalog.read(disk_stars(sky, 200_000)), disk_truth(sky)
        factored = solve(catalog, PRIOR, **options)
        with patching.patch.object(GridCost, "fan_points", None):
            stored = solve(catalog, PRIOR, **options)
        true_values = truth.density(points), 2.5 / np.log(10) * truth.attenuation(points)
        for (name, std), true in zip(FIELDS, true_values, strict=True):
            ours, theirs = factored[f"points/{name}"][:], stored[f"points/{name}"][:]
            gap = rms((ours - theirs) / stored[f"points/{std}"][:])
            print(f"  {sky}, {name}: {gap:.3f} σ apart; the rms error against the truth is", end=" ")
            print(f"{rms(ours - true) / rms(theirs - true):.4f} × the stored G's")
        for name in "total_error", "total_error_extinction":
            print(f"  {sky}, {name}: {factored.attrs[name]:.3f}, and stored {stored.attrs[name]:.3f}")


def bandwidth():
    """The bytes are counted from the sizes of the arrays, as if no cache held any of them."""
    first, second = np.ones(50_000_000), np.ones(50_000_000)
    seconds = min(_seconds(lambda: np.add(first, second, out=first)) for _ in range(5))
    available = 3 * first.nbytes / seconds
    print(f"  one core streams {available / 1e9:.1f} GB/s")

    catalog, factor_bytes, times = Catalog.read(disk_stars("prior", 10**6)), [], []
    make_factor, iterate = BlockRows.__init__, ConjugateGradients._iterate

    def counting(factor, columns, values):
        factor_bytes.append(columns.nbytes + values.nbytes)
        make_factor(factor, columns, values)

    def timing(*arguments):
        times.append(_seconds(lambda: iterate(*arguments)))

    with (
        patching.patch.object(BlockRows, "__init__", counting),
        patching.patch.object(ConjugateGradients, "_iterate", timing),
    ):
        dust = solve(catalog, PRIOR, points=catalog.xyz[:10], cell_size=SPACING, mean_only=True, threads=1)
    nodes = GridCost(PRIOR.kernel, SPACING, catalog.xyz[:4000], len(catalog)).cells
    moved = len(catalog) * STAR_BYTES + nodes * NODE_BYTES + 2 * sum(factor_bytes)
    seconds = times[0] / dust.attrs["iterations"]
    print(f"  an iteration on a million stars takes {seconds * 1e3:.0f} ms, for {moved / 1e6:.0f} MB")
    print(f"  that is {moved / seconds / available:.0%} of the bandwidth")


def _seconds(work):
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


if __name__ == "__main__":
    run_cases(fan, bandwidth)
