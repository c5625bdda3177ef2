"""How close a map with no flags comes to the exact posterior, when it is queried among its own stars.

Run as `python benchmarks/sky.py [FIELD ...]`. It needs the catalogues in ../shared/data.
"""

import logging
import sys
import time

import numpy as np
from processes import DATA
from scipy.spatial import KDTree

from dustmpi import Catalog, fit, solve

FIELDS = {
    "starhorse": ("starhorse_ngc1605.fits", {"column": ["distance=dist50:kpc"]}),
    "kepler": ("kepler_giants.csv", {}),
    "dias": ("clusters_dias2021.csv", {}),
    "ophiuchus": ("gaia_dr2_ophiuchus.vot", {}),
    "members": ("gaia_dr3_cluster_members.csv.gz", {"subsample": 6000, "distance_range": (0, 2000)}),
}
COUNT = 700  # stars, and as many places between them


def places(stars):
    """Some of the stars, and for each a place on the way to one of its five nearest neighbours."""
    random = np.random.default_rng(5)
    own = random.permutation(stars)[:COUNT]
    _, nearest = KDTree(stars).query(own, 6)
    others = stars[nearest[np.arange(COUNT), random.integers(1, 6, COUNT)]]
    return np.stack([own, own + (others - own) * random.uniform(0.2, 0.8, (COUNT, 1))])


def measure(name):
    file, reading = FIELDS[name]
    catalog = Catalog.read(DATA / file, **reading)
    model = fit(catalog, threads=1).options
    xyz = places(catalog.xyz)
    began = time.process_time()
    dust = solve(catalog, threads=1, **model)
    seconds = time.process_time() - began
    exactly = {"cells": "continuous", "subdomains": 1, "integrated": True, "threads": 1}
    exact = solve(catalog, points=xyz.reshape(-1, 3), **exactly, **model)

    sky = dust.sources.sky
    layout = (
        f"nside {sky.nside}, {len(sky.pixels):,} pixels by {len(sky.distances)} shells"
        if sky
        else "no sky grid"
    )
    print(f"{name}: {layout}; {seconds:.0f} s of CPU. At the stars, and between them:")
    for quantity, integrated in ("density", False), ("extinction", True):
        sigma = exact.query_xyz(xyz, "std", integrated)
        error = (dust.query_xyz(xyz, "mean", integrated) - exact.query_xyz(xyz, "mean", integrated)) / sigma
        print(f"  {quantity}: {np.sqrt(np.mean(error**2, axis=1)).round(2)} σ rms")
        if not dust.lacks("std", integrated):
            ratio = np.nanmedian(dust.query_xyz(xyz, "std", integrated) / sigma, axis=1)
            print(f"    its std over the exact one: {ratio.round(2)} (median)")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for name in sys.argv[1:] or FIELDS:
        measure(name)
