"""What people do with a map: total errors, cloud distances, sightlines, tables, small copies and the page.

Run `python benchmarks/science.py [CASE ...]`, on two idle cores and with ../shared/data.

Missed on the machine of docs/benchmarks.md: in `million_rows`, the means from an open map take 1.7 times as
long as dustmaps.
"""

import sys
import tempfile
import time
import timeit
import warnings
from functools import cache, partial

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from positive import mapped
from processes import FOLDER, judge, rms, run_cases, timed
from survey import survey

from dustmpi import DustMap
from dustmpi.maps.clouds import clouds_toward
from dustmpi.maps.shrinking import shifts
from dustmpi.units import MAG_PER_ATTENUATION, to_cartesian, to_galactic

TURNS = 3

# What a user of dustmaps runs for the columns of `query --mode mean`, or of `--mode mean std`.
DUSTMAPS_PROGRAM = """
import sys
from astropy.coordinates import SkyCoord
from astropy.table import Table
from dustmaps.edenhofer2023 import Edenhofer2023Query
export, source, target, *modes = sys.argv[1:]
table = Table.read(source)
coords = SkyCoord(table["l"], table["b"], table["distance"], unit="deg,deg,pc", frame="galactic")
for integrated in False, True:
    dust = Edenhofer2023Query(export, integrated=integrated)
    for mode in modes:
        table[f"{mode}_{integrated}"] = dust(coords, mode=mode)
    del dust
table.write(target, overwrite=True)
"""
FIRST_ANSWER = "import sys, dustmpi; dustmpi.DustMap(sys.argv[1]).query_xyz([100, 0, 0], 'std', True)"


def dustmpi(*words):
    """The seconds that a command takes."""
    return timed([sys.executable, "-m", "dustmpi", *words, "--overwrite"], 2)[0]


@cache
def survey_map():
    return mapped("the survey sky", survey()[0], "--positive", "--samples", 32, ranks=2)[1]


def targets(count):
    """Positions that are spread as the stars are, and are none of them."""
    random, stars = np.random.default_rng(0), survey_map()["stars/xyz"][:]
    return stars[random.integers(len(stars), size=count)] + random.normal(0, 10, (count, 3))


def total_error():
    dust, truth, random = survey_map(), survey()[1], np.random.default_rng(1)
    for name, xyz in ("like the stars", targets(12_000)), ("in the four shells", truth.test_positions):
        l, b, distance = to_galactic(xyz)
        true = MAG_PER_ATTENUATION * truth.attenuation(xyz)
        for role, values in ("distance", distance), ("parallax", 1000 / distance):
            stated = {role: values * random.normal(1, 0.1, len(xyz)), f"{role}_error": values / 10}
            Table({"l": l, "b": b, **stated}).write(FOLDER / "in.fits", overwrite=True)
            dustmpi("query", dust.path, FOLDER / "in.fits", "-o", FOLDER / "out.fits")
            table = Table.read(FOLDER / "out.fits", mask_invalid=False)
            clean, misses = table["dust_flag"] == 0, np.abs(table["dust_extinction"] - true)
            own, total = (
                100 * np.mean((misses < 1.96 * table[f"dust_extinction_{std}"])[clean])
                for std in ("std", "total_std")
            )
            print(f"  {name}, by {role}: {clean.mean():.0%} unflagged; the map's own hold for {own:.1f} %")
            judge("  95 % intervals of the total error hold, %", total, 90, 98)


def cloud_distances():
    """A single cloud has 60 % of the extinction to 330 pc within 30 pc of its peak. It is at its centroid."""
    random, distances = np.random.default_rng(0), np.arange(0.5, 330)
    l, b = random.uniform(0, 360, 6000), np.degrees(np.arcsin(random.uniform(-1, 1, 6000)))
    xyz = to_cartesian(l[:, None], b[:, None], distances)
    density = MAG_PER_ATTENUATION * survey()[1].density(xyz.reshape(-1, 3)).reshape(len(l), -1)
    peaks = distances[density.argmax(axis=1)]
    cloud = density * (np.abs(distances - peaks[:, None]) < 30)
    extinction = cloud.sum(axis=1) * (cloud.sum(axis=1) > 0.6 * density.sum(axis=1)) * (peaks < 300)
    for count in 30, 100, 300:
        rows = np.argsort(-extinction)[:count]
        found = clouds_toward(survey_map(), l[rows], b[rows], distance_range=(0, 330))
        misses = np.array(found["distance"]) - cloud[rows] @ distances / extinction[rows]
        print(f"  the thickest {count} of 6,000 sightlines, from {extinction[rows[-1]]:.2f} mag")
        judge("  median miss, pc", np.median(np.abs(misses)), at_most=6)
        judge("  rms of z", rms(misses / found["distance_std"]), 0.5, 1.6)


def sightline():
    dust = survey_map()
    line = dust.sightline(20, 15)
    print(f"  making one takes {1e3 * timeit.timeit(lambda: dust.sightline(20, 15), number=10) / 10:.0f} ms")
    nodes, values = np.linspace(0, 1000, 100), np.linspace(0, 1, 100)
    for name, argument in ("extinction", 250.0), ("std", 250), ("covariance", 250.0), ("distance_at", 0.1):
        calls = (lambda: getattr(line, name)(argument)), (lambda: np.interp(250.0, nodes, values))  # noqa: B023
        ours, theirs = np.min(
            [[timeit.timeit(call, number=10_000) for call in calls] for _ in range(5)], axis=0
        )
        judge(f"{name}, {100 * ours:.1f} µs, over one np.interp", ours / theirs, at_most=10)


def million_rows():
    """The means alone; and then the errors too, for which dustmaps needs the samples."""
    with warnings.catch_warnings(action="ignore"):
        from dustmaps.edenhofer2023 import Edenhofer2023Query
    dust, (l, b, distance) = survey_map(), to_galactic(targets(10**6))
    source, target, export = (FOLDER / f"{name}.fits" for name in ("million", "out", "export"))
    Table({"l": l, "b": b, "distance": distance, "distance_error": distance / 10}).write(source)
    ours, theirs = partial(DustMap, dust.path), partial(Edenhofer2023Query, str(export), integrated=True)

    def in_python(open_map, modes, **keywords):
        """The seconds to open a map and query its extinction, and those of the query alone."""
        coords, start = SkyCoord(l, b, distance, unit="deg,deg,pc", frame="galactic"), time.perf_counter()
        opened, ready = open_map(), time.perf_counter()
        for mode in modes:
            opened(coords, mode=mode, **keywords)
        return time.perf_counter() - np.array([start, ready])

    def turn(modes):
        flags = [] if "std" in modes else ["--mode", "mean"]  # by default, the total error and flags too
        program = [sys.executable, "-c", DUSTMAPS_PROGRAM, export, source, target, *modes]
        return (
            [
                *in_python(ours, modes, integrated=True),
                dustmpi("query", dust.path, source, "-o", target, *flags),
            ],
            [*in_python(theirs, modes), timed(program, 2)[0]],
        )

    for modes, samples in (["mean"], "--no-samples"), (["mean", "std"], "--samples"):
        dustmpi("export", dust.path, "-o", export, "--kind", "dustmaps", samples)
        some = SkyCoord(l[:10_000], b[:10_000], distance[:10_000], unit="deg,deg,pc", frame="galactic")
        z = (theirs()(some) - dust(some, integrated=True)) / dust(some, "std", integrated=True)
        print(
            f"  {modes}: the export has {export.stat().st_size / 1e6:.0f} MB, "
            f"and is {rms(z[np.isfinite(z)]):.2f} σ rms off"
        )
        seconds = np.min([turn(modes) for _ in range(TURNS)], axis=0)
        for name, one, other in zip(
            ("opening and querying", "the query alone", "file to file"), *seconds, strict=True
        ):
            judge(f"  {name}: {one:.2f} s over dustmaps' {other:.2f} s", one / other, at_most=1)


def sharing():
    dust, small = survey_map(), FOLDER / "small.h5"
    dustmpi("shrink", dust.path, "-o", small)
    before, after = dust.path.stat().st_size / 1e6, small.stat().st_size / 1e6
    judge(f"{before:.0f} MB over {after:.0f} MB", before / after, at_least=4)
    for field, shift in shifts(dust, DustMap(small), survey()[1].test_positions).items():
        judge(f"{field} moves, in σ rms", shift, at_most=0.02)
    for name, path in ("the map", dust.path), ("its small copy", small):
        empty = f"NUMBA_CACHE_DIR={tempfile.mkdtemp(dir=FOLDER)}"
        seconds = timed(["env", empty, sys.executable, "-c", FIRST_ANSWER, path], 2)[0]
        print(f"  with nothing compiled, {name} first answers after {seconds:.1f} s")
    dustmpi("plot", dust.path, "-o", page := FOLDER / "view.html")
    judge("the page, MB", page.stat().st_size / 1e6, at_most=20)


if __name__ == "__main__":
    run_cases(total_error, cloud_distances, sightline, million_rows, sharing)
