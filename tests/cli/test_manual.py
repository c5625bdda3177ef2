"""The examples in the README and the docs run, and their links lead somewhere."""

import re
from dataclasses import fields
from pathlib import Path

import h5py
import numpy as np
import pytest
import two_clouds
from astropy.table import Table
from running import ROOT, follow, write_stars

from dustmpi import Catalog, DustMap
from dustmpi.catalog import CatalogOptions, write_table
from dustmpi.cli.main import main
from dustmpi.options import flag
from dustmpi.request import OPTIONS
from dustmpi.units import to_cartesian, to_galactic

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Catalog.read(write_stars(tmp_path / "stars.csv")).write("stars.fits")


def test_the_readme():
    follow("README.md")
    assert DustMap.open("map.h5").attrs["fit"]


def test_the_options():
    follow("docs/options.md", toml="run.toml")
    assert DustMap.open("map.h5")["grid/samples"].shape == (4, 12, 12, 4)


def test_the_tutorial():
    """The archive's answer is made here: a wall of 1.5 mag at 130 pc, in the query's columns."""
    random, count = np.random.default_rng(0), 400
    l, b = random.uniform(345, 360, count), random.uniform(10, 25, count)
    distance = 400 * random.uniform(0.002, 1, count) ** 0.5
    azero = 0.75 * (1 + np.tanh((distance - 130) / 15)) + random.normal(0, 0.1, count)
    table = Table({"source_id": np.arange(count), "l": l, "b": b}, units={"l": "deg", "b": "deg"})
    for name, values, error, unit in (
        ("distance", distance, distance / 50, "pc"),
        ("azero", azero, 0.1, "mag"),
    ):
        for end, sign in ("", 0), ("_lower", -1), ("_upper", 1):
            table[f"{name}_gspphot{end}"] = Table.Column(values + sign * error, unit=unit)
    query = re.search(r"SELECT(.*?)FROM", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.S)[1]
    assert re.findall(r"\w+", query) == table.colnames
    write_table(table, "gaia.vot.gz")

    stars = follow("docs/tutorial.md", csv="targets.csv")["stars"]
    assert np.all(np.abs(stars["V0"] - [9.1, 13.4 - 1.5]) < 3 * stars["dust_extinction_std"] + 0.03)
    assert np.all(stars["dust_extinction_std"] < 0.1)
    assert DustMap.open("map.h5").query_xyz(to_cartesian(353, 17, 130)) > 0.02


def test_the_hipparcos_tutorial_and_the_uses_of_its_map():
    catalog = two_clouds.sky().catalog
    l, b, distance = to_galactic(catalog.xyz)
    columns = {"l": l, "b": b, "parallax": 1000 / distance, "parallax_error": 10 / distance}
    Table(columns | {"ebv": catalog.extinction / 3.1, "ebv_error": catalog.extinction_error / 3.1}).write(
        "hipparcos_ebv.fits"
    )

    stars = follow("docs/hipparcos.md")["stars"]
    assert list(Table.read("distances.csv")["distance"]) == pytest.approx(two_clouds.DISTANCES, abs=5)
    assert list(stars["dust_extinction"][[0, 2]]) == pytest.approx([0.02, 0.84], abs=0.1)
    assert stars["dust_extinction_total_std"][1] > 2 * stars["dust_extinction_std"][1]
    assert (stars["dust_flag"] > 0).tolist() == [False, False, False, True]

    for name in "clouds.csv", "small.h5":
        Path(name).unlink()
    found = follow("docs/science.md")
    assert 120 < found["behind"] < 135 and found["log_prior"](200, 1.5) > found["log_prior"](100, 1.5)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", text).replace(" ", "-").lower() for text in headings]


def test_every_option_of_a_solve_is_in_the_docs():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    names = [item.name for group in (CatalogOptions, *OPTIONS.values()) for item in fields(group)]
    assert [name for name in names if not re.search(rf"{flag(name)}(?![\w-])", text)] == []


def test_all_that_a_map_holds_is_in_the_format_page():
    flags = "--points stars.fits --voxel 200 --integrated --samples 1 --subdomains 2 --solver iterative"
    flags += " --cell-size 40"
    assert main(f"solve stars.fits -o map.h5 --spectrum 1 --reject-outliers 5 {flags}".split()) == 0
    described = set(re.findall(r"`([\w/]+)`", (ROOT / "docs/format.md").read_text("utf-8")))
    with h5py.File("map.h5") as file:
        assert set(file.attrs) <= described
        for group in file:
            for name, dataset in file[group].items():
                assert {name, f"{group}/{name}"} & described and "unit" in dataset.attrs
