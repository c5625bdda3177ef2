"""How far maps are from the exact posterior, and whether they know it.

Run as `python benchmarks/accuracy.py [CASE ...]`. The exact posterior is one direct solve on continuous
sightlines. Errors are rms, in its σ, of the density and then of the extinction.
"""

import logging

import numpy as np
from processes import DATA, judge, rms, run_cases

from dustmpi import Catalog, Prior, fit, solve
from dustmpi.mocks import make_mock
from dustmpi.units import MAG_PER_ATTENUATION, to_cartesian

PRIOR = Prior(150, 4e-6)
EXACT = {"solver": "direct", "cells": "continuous", "subdomains": 1}
STARS = 9000  # in the sweep: few enough for an exact solve, and too many for the planner to find it quick
REAL = {
    "Kepler giants": ("kepler_giants.csv", {}),
    "Dias clusters": ("clusters_dias2021.csv", {}),
    "StarHorse": ("starhorse_ngc1605.fits", {"column": {"distance": "dist50:kpc"}}),
    "Ophiuchus": ("gaia_dr2_ophiuchus.vot", {}),
    "cluster members": ("gaia_dr3_cluster_members.csv.gz", {"distance_range": (0, 2000), "subsample": 6000}),
}


def real_catalogue(name):
    file, options = REAL[name]
    return Catalog.read(DATA / file, **options)


def observed(xyz, error, prior=PRIOR):
    """Stars at these positions, seen through a draw from the prior; and that draw."""
    truth = make_mock("prior", stars=1, scale_length=prior.scale_length, variance=prior.variance).truth
    noise = error * np.random.default_rng(1).normal(size=len(xyz))
    return Catalog(xyz, MAG_PER_ATTENUATION * truth.attenuation(xyz) + noise, np.full(len(xyz), error)), truth


def among(catalog, count=400):
    """Positions at some stars, and as many a little short of them."""
    random = np.random.default_rng(2)
    xyz = catalog.xyz[random.choice(len(catalog), count)]
    xyz[1::2] *= random.uniform(0.8, 1, (count // 2, 1))
    return xyz


def exact_at(catalog, points, **model):
    with solve(catalog, points=points, integrated=True, **EXACT, **model) as dust:
        return {name: values[:] for name, values in dust["points"].items()}


def errors(mean, extinction, exact):
    density = rms((mean - exact["mean"]) / exact["std"])
    return np.array([density, rms((extinction - exact["extinction"]) / exact["extinction_std"])])


def compare(label, catalog, points, exact, at_most=(np.inf, np.inf), **options):
    """Judge a solve at the points: its error, and the error that it states."""
    with solve(catalog, points=points, integrated=True, **options) as dust:
        true = errors(dust["points/mean"][:], dust["points/extinction"][:], exact)
        stated = np.array([dust.attrs["total_error"], dust.attrs["total_error_extinction"]])
        plan = ", ".join(f"{dust.attrs[name]:.3g}" for name in ("cell_size", "subdomains"))
        print(f"  {label} ({dust.attrs['solver']}; cell size and subdomains {plan})", flush=True)
    for name, error, claim, bound in zip(("density", "extinction"), true, stated, at_most, strict=True):
        if np.isfinite(bound):
            judge(f"  {name}", error, at_most=bound)
        if error > 0.05:
            judge(
                f"  {name}: {claim:.3f} stated over {error:.3f} true", claim / error, at_least=0.5, at_most=2
            )


def fields():
    """The sweep: each field departs in one way from stars spread evenly through a cube."""
    random = np.random.default_rng(0)
    cube = random.uniform(-1, 1, (STARS, 3))
    shell = cube / np.linalg.norm(cube, axis=1)[:, None] * random.uniform(300, 450, (STARS, 1))
    clumps = 400 * cube[random.integers(60, size=STARS)] + random.normal(0, 6, (STARS, 3))
    pencil = to_cartesian(*random.uniform((40, 4, 100), (42, 6, 3000), (STARS, 3)).T)
    yield "all sky", 250 * cube, 0.05, PRIOR
    yield "a tenth as crowded", 540 * cube, 0.05, PRIOR
    yield "ten times as crowded", 116 * cube, 0.05, PRIOR
    yield "errors of 0.005 mag", 250 * cube, 0.005, PRIOR
    yield "errors of 0.3 mag", 250 * cube, 0.3, PRIOR
    yield "λ = 40 pc", 250 * cube, 0.05, Prior(40, 4e-6)
    yield "λ = 1,000 pc", 250 * cube, 0.05, Prior(1000, 4e-6)
    yield "pencil", pencil, 0.05, PRIOR
    yield "clumps", clumps, 0.05, PRIOR
    yield "no near stars", shell, 0.05, PRIOR


def sweep():
    """With no flags, and then with the iterative solver, which the planner would choose for more stars."""
    for label, xyz, error, prior in fields():
        catalog, model = observed(xyz, error, prior)[0], {"prior": prior}
        points = among(catalog)
        exact = exact_at(catalog, points, **model)
        compare(label, catalog, points, exact, (0.3, 0.3), **model)
        compare(f"{label}, --solver iterative", catalog, points, exact, solver="iterative", **model)


def real():
    """Each catalogue with no flags. sky.py measures queries of its default map."""
    for name in REAL if DATA.is_dir() else ():
        catalog = real_catalogue(name)
        model, points = fit(catalog).options, among(catalog)
        compare(name, catalog, points, exact_at(catalog, points, **model), (0.3, 0.3), **model)


def members():
    """Real stars in tight clumps, with errors far too small for the prior."""
    if not DATA.is_dir():
        return
    catalog, model = real_catalogue("cluster members"), {"prior": Prior(400, 1e-6)}
    points = among(catalog)
    compare(
        "cluster members", catalog, points, exact_at(catalog, points, **model), solver="iterative", **model
    )


def pencil():
    """A real pencil beam, cut into subdomains."""
    if not DATA.is_dir():
        return
    catalog = real_catalogue("StarHorse")
    model, points = fit(catalog, scale_length=35).options, among(catalog)
    exact = exact_at(catalog, points, **model)
    compare("StarHorse in 24 subdomains", catalog, points, exact, (0.03, 0.05), subdomains=24, **model)


def given_flags():
    """The trial disk with coarse cells or subdomains."""
    catalog = make_mock("prior", stars=6000).catalog
    points = among(catalog)
    exact = exact_at(catalog, points, prior=PRIOR)
    compare("8 subdomains", catalog, points, exact, (0.03, 0.05), prior=PRIOR, subdomains=8, solver="direct")
    for cells, solver, size in (
        ("sightline", "direct", 30),
        ("grid", "iterative", 10),
        ("grid", "iterative", 40),
    ):
        compare(
            f"{cells} cells", catalog, points, exact, prior=PRIOR, cells=cells, solver=solver, cell_size=size
        )


def crowded():
    """Too many stars for an exact solve, so against the truth."""
    random = np.random.default_rng(0)
    for stars, error in (60_000, 0.05), (60_000, 0.01), (400_000, 0.05):
        catalog, truth = observed(random.uniform(-130, 130, (stars, 3)), error)
        points = random.uniform(-125, 125, (1500, 3))
        with solve(catalog, PRIOR, points=points, integrated=True) as dust:
            found = {name: values[:] for name, values in dust["points"].items()}
            stated = f"{dust.attrs['total_error']:.2f} and {dust.attrs['total_error_extinction']:.2f}"
            print(
                f"  {stars:,} stars, {error} mag: cells of {dust.attrs['cell_size']:.3g} pc; states {stated}"
            )
        true_extinction = MAG_PER_ATTENUATION * truth.attenuation(points)
        density = rms((found["mean"] - truth.density(points)) / found["std"])
        extinction = rms((found["extinction"] - true_extinction) / found["extinction_std"])
        judge("  z of the density", density, at_least=0.85, at_most=1.1)
        judge("  z of the extinction", extinction, at_least=0.85, at_most=1.1)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    run_cases(sweep, real, members, pencil, given_flags, crowded)
