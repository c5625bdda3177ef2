"""What a fit costs, how well it recovers a known prior, and whether the error bars come out right.

Run as `python benchmarks/fitting.py [CASE ...]`. The cases that need real catalogues read ../shared/data.
"""

import time

import numpy as np
from processes import DATA, run_cases
from scipy.linalg import lapack

from dustmpi import Catalog, Prior, fit, solve, validate
from dustmpi.mocks import make_mock
from dustmpi.units import to_cartesian, to_galactic

TRUTH = Prior(150, 4e-6)  # of the mock kind "prior"


def timed(action):
    start = time.perf_counter()
    return action(), time.perf_counter() - start


def cholesky_seconds(size):
    matrices = (np.asfortranarray(np.eye(size) + 0.5) for _ in range(3))
    return min(timed(lambda m=m: lapack.dpotrf(m, clean=False, overwrite_a=True))[1] for m in matrices)


def kepler():
    catalog = Catalog.read(DATA / "kepler_giants.csv")
    fitted, seconds = timed(lambda: fit(catalog))
    bare, result = cholesky_seconds(len(catalog)), validate(catalog, **fitted.options)
    print(f"  {fitted}")
    print(f"  fit {seconds:.1f} s, Cholesky {bare:.2f} s: ratio {seconds / bare:.0f} (target: at most 200)")
    print(f"  leave-one-out rms {result.rms:.4f} mag (target: at most 0.082)")
    print(f"  spread of z {result.z.std():.3f} (target: 0.9 to 1.1)")
    print(f"  ln predictive density {result.log_predictive_density:.3f} (target: at least 1.10)")


def fields():
    for name, column in ("starhorse_ngc1605.fits", ["distance=dist50:kpc"]), ("clusters_dias2021.csv", []):
        result = validate(Catalog.read(DATA / name, column=column))
        print(f"  {name}: spread of z {result.z.std():.3f} (target: 0.85 to 1.15)")


def ophiuchus():
    """The mean density along the sightlines of the most reddened quarter of the stars."""
    catalog, distance = Catalog.read(DATA / "gaia_dr2_ophiuchus.vot"), np.arange(1.0, 200)
    l, b, _ = to_galactic(catalog.xyz[catalog.extinction > np.quantile(catalog.extinction, 0.75)])
    with solve(catalog, points=to_cartesian(l[:, None], b[:, None], distance)) as dust:
        profile = dust["points/mean"][:].reshape(len(l), -1).mean(axis=0)
    above_half = distance[profile > profile.max() / 2]
    print(f"  densest at {distance[profile.argmax()]:.0f} pc (published: 117 to 138 pc)")
    print(f"  above half of that from {above_half[0]:.0f} to {above_half[-1]:.0f} pc")


def recover(catalog, target, **options):
    fitted, seconds = timed(lambda: fit(catalog, **options))
    ratios = fitted.prior.scale_length / TRUTH.scale_length, fitted.prior.variance / TRUTH.variance
    print(f"  {fitted}")
    print(
        "  λ and θ are {:.3f} and {:.3f} of the truth (target: within a factor of {})".format(*ratios, target)
    )
    return fitted, seconds


def small():
    for seed in range(3):
        recover(make_mock("prior", stars=4000, seed=seed).catalog, 1.5)


def large():
    catalog = make_mock("prior", stars=200_000).catalog
    fitted, seconds = recover(catalog, 1.2, threads=1)
    solving = timed(lambda: solve(catalog, threads=1, **fitted.options))[1]
    print(f"  one core: fit {seconds:.1f} s, solve with its errors {solving:.1f} s")
    print(f"  ratio {seconds / solving:.2f} (target: at most 1)")


def distances():
    """Denser stars resolve more, so the errors of their distances matter more."""
    for stars in 4000, 100_000:
        mock = make_mock("prior", stars=stars, distance_error=0.1).catalog
        cone = mock.select(np.argsort(mock.xyz[:, 0] / mock.distance)[:4000])
        off, on = (validate(cone, TRUTH, distance_errors=flag).z.std() for flag in (False, True))
        print(f"  4,000 of {stars:,} stars: spread of z {on:.3f} (target: 0.9 to 1.1); {off:.3f} without")


if __name__ == "__main__":
    fit(make_mock("prior", stars=50).catalog)  # loads the compiled code
    run_cases(*[kepler, fields, ophiuchus] * DATA.is_dir(), small, large, distances)
