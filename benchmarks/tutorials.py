"""Follow the tutorials at full size, print what they quote, and draw their pictures in docs/images.

Run `python benchmarks/tutorials.py [CASE ...]`, with ../shared/data.
"""

import re
import shutil
import sys
import tempfile
from contextlib import chdir, contextmanager
from pathlib import Path

import numpy as np
from astropy.table import Table
from matplotlib.figure import Figure
from pictures import IMAGES, save
from processes import CUBE, DATA, FOLDER, run_cases, timed

from dustmpi import DustMap
from dustmpi.catalog import write_table
from dustmpi.maps.clouds import clouds_toward
from dustmpi.mocks import Truth
from dustmpi.mocks.cube import Cube
from dustmpi.plotting.style import figure_style
from dustmpi.units import MAG_PER_ATTENUATION, to_cartesian


@contextmanager
def followed(name, provide_stars):
    """The folder in which a tutorial's commands have run."""
    page = IMAGES.with_name("tutorials").joinpath(f"{name}.md").read_text("utf-8")
    with chdir(tempfile.mkdtemp(dir=FOLDER)):
        provide_stars()
        for language, title, text in re.findall(r'```(\w+)(?: title="(.*?)")?\n(.*?)```', page, re.S):
            if title:
                Path(title).write_text(text)
            for line in text.splitlines() if language == "sh" else ():
                command = "sh", "-c", f'PATH="$0:$PATH"; {line}', Path(sys.executable).parent
                print(f"  {line}: {timed(command, 1 if line.startswith('mpirun') else 2)[0]:.0f} s")
        for picture in Path().glob("*.png"):
            shutil.copy(picture, IMAGES / f"{name}-{picture.name}")
        yield


def gaia():
    """The archive's answer is made here: stars behind the real dust, with extinctions that stop at 0."""

    def write_stars(count=8000):
        random = np.random.default_rng(0)
        l, b = random.uniform(345, 360, count), random.uniform(10, 25, count)
        distance = 400 * random.uniform(0, 1, count) ** (1 / 2.5)
        truth = Truth((Cube.read(CUBE, None, np.full(3, 400)),))
        azero = MAG_PER_ATTENUATION * truth.attenuation(to_cartesian(l, b, distance))
        table = Table({"l": l, "b": b}, units={"l": "deg", "b": "deg"})
        for name, values, error in ("distance", distance, distance / 100), ("azero", azero, 0.08):
            measured = random.normal(values, error).clip(0)
            for end, sign in ("", 0), ("_lower", -1), ("_upper", 1):
                table[f"{name}_gspphot{end}"] = measured + sign * error
        write_table(table, "gaia.vot.gz")

    with followed("gaia", write_stars):
        print(Path("intervals.csv").read_text())


def hipparcos():
    """Also its map's clouds, beside those of Zucker et al. (2020)."""
    with followed("hipparcos", lambda: Path("hipparcos_ebv.fits").symlink_to(DATA / "hipparcos_ebv.fits")):
        for name in "distances.csv", "dereddened.csv":
            print(Path(name).read_text())
        print("  MB:", {path.name: round(path.stat().st_size / 1e6) for path in Path().glob("*.h5")})
        known = Table.read(DATA / "clouds_zucker2020.fits")
        known = known[known["d50"] < 300]
        found = clouds_toward(DustMap("map.h5"), known["GLON"], known["GLAT"], distance_range=(0, 400))
    misses, their_std = np.abs(found["distance"] - known["d50"]), (known["d84"] - known["d16"]) / 2
    print(f"  {len(known)} sightlines: median miss {np.median(misses):.0f} pc")
    print(f"  {np.sum(misses < 2 * np.hypot(found['distance_std'], their_std))} within 2 σ")
    draw_distances(known, found)


@figure_style()
def draw_distances(known, found):
    """The clouds with several sightlines have a colour each."""
    names = np.array([re.sub(r"(Ophiuchus)_.*", r"\1", name).replace("_", " ") for name in known["Name"]])
    names = np.array([name if np.sum(names == name) > 2 else "others" for name in names])
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.subplots()
    for number, name in enumerate(np.unique(names)):
        theirs, ours = known[names == name], found[names == name]
        look = {"fmt": "os"[number // 10], "markersize": 4, "elinewidth": 0.6, "label": name}
        axes.errorbar(theirs["d50"], ours["distance"], np.asarray(ours["distance_std"]), **look)
    axes.axline((200, 200), slope=1, color="grey", linestyle=":")
    axes.set(xlabel="Zucker et al. 2020 (pc)", ylabel="thickest cloud within 400 pc, in our map (pc)")
    figure.legend(loc="outside right upper")
    save(figure, "cloud-distances")


if __name__ == "__main__":
    run_cases(gaia, hipparcos)
