"""How fast a map answers a million queries, and how little memory a few queries of a 2 GB map take.

Run as `python benchmarks/querying.py`. It needs 2 GB of room in the temporary folder.

Missed on the machine of docs/benchmarks.md: the larger grid takes 2.2 to 2.4 times as long. Queries verify
checksums, at 0.7 s a gigabyte.
"""

import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from astropy.coordinates import SkyCoord
from astropy.units import deg
from astropy_healpix import bilinear_interpolation_weights
from scipy.ndimage import map_coordinates

from dustmpi.maps import DustMap
from dustmpi.maps.writer import MapWriter

VOXEL = 5.0
# The peak is read from /proc, as getrusage would count the parent's memory at the fork.
FEW_QUERIES = """
import re, sys
import numpy as np
from astropy.coordinates import SkyCoord
from dustmpi import DustMap
ra, dec, distance = np.random.default_rng(0).uniform((0, -90, 0), (360, 90, 600), (100, 3)).T
coords, dust = SkyCoord(ra, dec, distance, unit="deg,deg,pc"), DustMap.open(sys.argv[1])
assert np.isfinite([dust.query(coords), dust.query(coords, integrated=True)]).all()
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def write_map(path, shape):
    """Random densities on a grid centred on the Sun."""
    slab = np.random.default_rng(0).normal(size=(16, *shape[1:]))
    with h5py.File(path, "w") as file:
        writer = MapWriter(file)
        writer.add_grid([VOXEL * (np.arange(count) - (count - 1) / 2) for count in shape], VOXEL)
        for x in range(0, shape[0], 16):
            writer.write("grid", (slice(x, x + 16), slice(None), slice(None)), {"mean": slab})


def seconds(action):
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def compare_speed(path, shape):
    write_map(path, shape)
    with DustMap.open(path) as dust:
        xyz = np.random.default_rng(1).uniform(dust.grid.lower, dust.grid.upper, (1_000_000, 3))
        icrs = SkyCoord(*xyz.T, unit="pc", frame="galactic", representation_type="cartesian").icrs
        cube, first = dust["grid/mean"][:], dust.grid.first[:, None]

        def fresh():
            """A SkyCoord remembers its conversions, so each run gets a new one."""
            return SkyCoord(icrs.ra, icrs.dec, icrs.distance)

        def bare(coords):
            index = (coords.galactic.cartesian.xyz.to_value("pc") - first) / VOXEL
            return map_coordinates(cube, index, order=1, mode="nearest")

        np.testing.assert_allclose(dust.query(fresh()), bare(fresh()), atol=1e-9)
        runs = [[seconds(lambda f=f, c=fresh(): f(c)) for f in (dust.query, bare)] for _ in range(5)]  # noqa: B008
        ours, theirs = np.min(runs, axis=0)
        integrated = seconds(lambda: dust.query_xyz(xyz[:100_000], integrated=True))
    print(f"{' × '.join(map(str, shape))} voxels ({cube.nbytes / 1e6:.0f} MB)")
    print(f"  1,000,000 densities from the file: {ours:.2f} s")
    print(f"  frame conversion and map_coordinates in memory: {theirs:.2f} s")
    print(f"  ratio {ours / theirs:.2f} (target: at most 2)")
    print(f"  100,000 extinctions, integrated through the grid: {integrated:.2f} s")


def compare_sky_speed(path, nside=128, shells=32):
    """The yardstick is the plainest query that one could write with the same library."""
    pixels, distances = np.arange(12 * nside**2), 50.0 * np.arange(1, shells + 1)
    random = np.random.default_rng(0)
    density, extinction = random.normal(size=(2, len(pixels), shells))
    with h5py.File(path, "w") as file:
        writer = MapWriter(file)
        writer.add_sky(nside, pixels, distances)
        writer.write("sky", (slice(None), slice(None)), {"mean": density, "extinction": extinction})
    l, b, distance = random.uniform((0, -90, distances[0]), (360, 90, distances[-1]), (1_000_000, 3)).T

    def bare():
        around, weights = bilinear_interpolation_weights(l * deg, b * deg, nside, order="nested")
        outer = np.searchsorted(distances, distance)
        near, far = ((density[around, shell] * weights).sum(axis=0) for shell in (outer - 1, outer))
        return far + (near - far) * (distances[outer] - distance) / 50

    with DustMap.open(path) as dust:
        queries = [partial(dust.query_gal, l, b, distance / 1000, integrated=flag) for flag in (False, True)]
        np.testing.assert_allclose(queries[0](), bare(), atol=1e-6)
        ours, integrated, theirs = np.min([list(map(seconds, [*queries, bare])) for _ in range(3)], axis=0)
    print(f"A sky grid of nside {nside} by {shells} shells ({density.nbytes / 1e6:.0f} MB a field)")
    print(f"  1,000,000 densities from the file: {ours:.2f} s; extinctions: {integrated:.2f} s")
    print(f"  astropy-healpix and NumPy in memory: {theirs:.2f} s; ratio {ours / theirs:.2f}")


def measure_memory(path):
    write_map(path, (1008, 1008, 256))
    peak = int(subprocess.check_output([sys.executable, "-c", FEW_QUERIES, path])) * 1024 / 1e6
    print(f"100 densities and 100 extinctions from a {path.stat().st_size / 1e9:.1f} GB map")
    print(f"  peak memory of the process {peak:.0f} MB (target: under 300)")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for shape in (208, 208, 80), (416, 416, 160):
            compare_speed(Path(folder) / "map.h5", shape)
        compare_sky_speed(Path(folder) / "map.h5")
        measure_memory(Path(folder) / "map.h5")
