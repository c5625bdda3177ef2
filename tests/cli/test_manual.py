"""The examples in the README and the docs run."""

import io
import re
import shutil
import sys
from contextlib import redirect_stdout
from dataclasses import fields
from pathlib import Path

import h5py
import numpy as np
import pytest
import two_clouds
from astropy.table import Table
from running import ROOT, assert_same_map, follow, run, write_stars

from dustmpi import Catalog, DustMap
from dustmpi.catalog import CatalogOptions, write_table
from dustmpi.cli.main import COMMANDS, main
from dustmpi.mocks import Truth
from dustmpi.options import flag
from dustmpi.request import OPTIONS
from dustmpi.units import MAG_PER_ATTENUATION, to_cartesian, to_galactic


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def stars(tmp_path):
    Catalog.read(write_stars(tmp_path / "stars.csv")).write("stars.fits")


def test_the_readme():
    assert follow("README.md")["dust"].is_lognormal


def test_the_readmes_links():
    """Those of the other pages are checked by `make docs`."""
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", (ROOT / "README.md").read_text("utf-8"))
    assert len(links) > 10
    for name, anchor in links:
        assert (ROOT / name).exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in (ROOT / name).read_text("utf-8").lower()


def test_the_quick_start():
    found = follow("docs/quickstart.md")
    true = MAG_PER_ATTENUATION * Truth.read("stars.truth.h5").attenuation(to_cartesian(30, 5, 300))
    assert abs(found["extinction"] - true) < 3 * found["error"] < 0.2
    assert_same_map("same.h5", "gaussian.h5")


def test_the_guide_to_models(stars):
    found = follow("docs/guides/models.md")
    assert DustMap("map.h5").is_lognormal
    assert found["dust"].attrs["scale_length"] == found["fitted"].prior.scale_length


def test_the_gaia_tutorial():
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
    query = re.search(r"SELECT(.*?)FROM", (ROOT / "docs/tutorials/gaia.md").read_text("utf-8"), re.S)[1]
    assert re.findall(r"\w+", query) == table.colnames
    write_table(table, "gaia.vot.gz")

    stars = follow("docs/tutorials/gaia.md")["stars"]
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

    stars = follow("docs/tutorials/hipparcos.md")["stars"]
    assert list(Table.read("distances.csv")["distance"]) == pytest.approx(two_clouds.DISTANCES, abs=5)
    assert list(stars["dust_extinction"][[0, 2]]) == pytest.approx([0.02, 0.84], abs=0.1)
    assert stars["dust_extinction_total_std"][1] > 2 * stars["dust_extinction_std"][1]
    assert (stars["dust_flag"] > 0).tolist() == [False, False, False, True]

    for name in "clouds.csv", "small.h5", "view.html":
        Path(name).unlink()
    found = follow("docs/guides/maps.md")
    assert 120 < found["behind"] < 135 and found["log_prior"](200, 1.5) > found["log_prior"](100, 1.5)
    assert Path("slice.pdf").read_bytes().startswith(b"%PDF")


def test_the_site_explains_every_flag_and_fails_on_a_broken_link():
    shutil.copytree(ROOT / "docs", "docs")
    with Path("docs/install.md").open("a") as page:
        page.write("\n[one](guides/maps.md#absent), [two](absent.md)\n")
    done = run(sys.executable, "-m", "sphinx", "--fail-on-warning", "--quiet", "docs", "site", status=1)
    assert done.stderr.count("WARNING") == done.stderr.count("install.md") == 2
    commands = Path("site/reference/commands.html").read_text("utf-8")
    names = [item.name for group in (CatalogOptions, *OPTIONS.values()) for item in fields(group)]
    assert [name for name in names if not re.search(rf"{flag(name)}(?![\w-])", commands)] == []
    assert 'id="dustmpi.DustMap.query_gal"' in Path("site/reference/python.html").read_text("utf-8")


def test_every_flag_that_the_manual_names_exists():
    known = {name for command in COMMANDS for name in re.findall(r"--[\w-]+", help_of(command))}
    launchers = {"--bind-to", "--oversubscribe", "--bind", "--env", "--sharens", "--cleanenv", "--containall"}
    launchers |= {
        "--mpi",
        "--ntasks",
        "--time",
        "--cpus-per-task",
        "--signal",
        "--pty",
        "--download-scalapack",
    }
    for page in ROOT / "README.md", *ROOT.glob("docs/**/*.md"):
        assert set(re.findall(r"(?<!-)--[a-z][\w-]*", page.read_text("utf-8"))) <= known | launchers, page


def help_of(command):
    with redirect_stdout(io.StringIO()) as printed, pytest.raises(SystemExit):
        main([command, "--help-all"])
    return printed.getvalue()


def test_all_that_a_map_holds_is_in_the_format_page(stars):
    flags = "--points stars.fits --voxel 200 --integrated --samples 1 --subdomains 2 --solver iterative"
    flags += " --cell-size 40"
    assert main(f"solve stars.fits -o map.h5 --spectrum 1 --reject-outliers 5 {flags}".split()) == 0
    described = set(re.findall(r"`([\w/]+)`", (ROOT / "docs/reference/format.md").read_text("utf-8")))
    with h5py.File("map.h5") as file:
        assert set(file.attrs) <= described
        for group in file:
            for name, dataset in file[group].items():
                assert {name, f"{group}/{name}"} & described and "unit" in dataset.attrs
