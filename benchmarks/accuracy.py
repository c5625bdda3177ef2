"""What subdomains and cells cost in accuracy, on 6,000 stars of the trial disk.

Run as `python benchmarks/accuracy.py [CASE ...]`.
"""

import numpy as np
from processes import judge, rms, run_cases

from dustmpi import Prior, solve
from dustmpi.mocks import make_mock

PRIOR, CATALOG = Prior(150, 4e-6), make_mock("prior", stars=6000).catalog
POINTS = make_mock("prior", stars=3000, seed=1).catalog.xyz
LINE = np.arange(-480, 480, PRIOR.scale_length / 500)[:, None] * np.array([0.8, 0.58, 0.15])


def mean_and_std(catalog, points, **options):
    with solve(catalog, PRIOR, points=points, **options) as dust:
        return dust["points/mean"][:], dust["points/std"][:]


def subdomains():
    for hole in 0, 300:
        job = CATALOG.select(CATALOG.distance > hole), np.vstack([POINTS, LINE])
        (exact, sigma), (mean, std) = (mean_and_std(*job, cells="continuous", subdomains=n) for n in (1, 8))
        error = (mean - exact) / sigma
        print(f"  8 subdomains, with no star within {hole} pc")
        judge("rms error in σ", rms(error[: len(POINTS)]), at_most=0.03)
        judge("at worst", np.abs(error).max(), at_most=0.3)
        judge("% error of the standard deviation, at worst", 100 * np.abs(std / sigma - 1).max(), at_most=5)
        judge("largest step along a line, in σ", np.abs(np.diff(error[len(POINTS) :])).max(), at_most=0.005)


def cells():
    """At their default sizes, against exact line integrals."""
    exact, sigma = mean_and_std(CATALOG, POINTS, cells="continuous", subdomains=1)
    for kind, solver in ("sightline", "direct"), ("grid", "iterative"):
        mean, _ = mean_and_std(CATALOG, POINTS, cells=kind, solver=solver, subdomains=1)
        judge(f"{kind} cells: rms error in σ", rms((mean - exact) / sigma), at_most=0.1)


if __name__ == "__main__":
    run_cases(subdomains, cells)
