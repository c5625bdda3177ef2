"""Catalogues with faults, under --positive alone. benchmarks/systematics.py has the figures on real dust."""

import shutil
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from faulty import clipped, with_second_survey, write_each
from running import dustmpi
from small_skies import SmallSky, extinction_z_rms

from dustmpi import DustMap, solve
from dustmpi.cli.main import main
from dustmpi.plotting.views import plot

pytest.importorskip("petsc4py")

SURVEYS = ["survey-0.fits", "survey-1.fits"]


@pytest.fixture(scope="module")
def mock():
    return SmallSky(clouds=3, stars=1500, error=0.05).mock()


@pytest.fixture(scope="module")
def made(mock, tmp_path_factory):
    """A folder with two surveys and their map. The stars of a high `teff` in the second are 0.04 too high."""
    folder = tmp_path_factory.mktemp("surveys")
    second = write_each(with_second_survey(mock, mock.catalog.row % 2 == 1), folder)[1]
    table = Table.read(second)
    table["teff"] = np.resize([4000, 7000], len(table))
    table["extinction"] += 0.04 * np.sign(table["teff"] - 5000)
    table.write(second, overwrite=True)
    dustmpi("solve", *SURVEYS, "--positive", "--threads", 1, "-o", "map.h5", cwd=folder)
    return folder


@pytest.fixture
def folder(made, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(made, tmp_path / "files"))


def test_a_second_survey_is_calibrated_on_the_first(mock, folder):
    dust = DustMap.open("map.h5")
    assert (abs(dust.attrs["offsets"] - [0, 0.08]) < 3 * dust.attrs["offset_errors"]).all()
    assert dust.attrs["relative_scales"][0] == 1
    assert abs(dust.attrs["relative_scales"][1] - 0.85) < 3 * dust.attrs["relative_scale_errors"][1] < 0.05
    assert dust.attrs["error_inflations"] == pytest.approx([1, np.hypot(0.05, 0.04) / 0.025], rel=0.15)
    assert extinction_z_rms(dust, mock.truth) < 1.5
    assert main(["solve", *SURVEYS, "--positive", "--no-systematics", "-o", "plain.h5"]) == 0
    assert "offsets" not in (plain := DustMap.open("plain.h5")).attrs
    assert extinction_z_rms(plain, mock.truth) > 2


def test_ranks_find_the_same_terms_and_print_them(folder):
    done = dustmpi("solve", *SURVEYS, "--positive", "--threads", 1, "-o", "three.h5", ranks=3)
    one, three = DustMap.open("map.h5"), DustMap.open("three.h5")
    for name in "offsets", "relative_scales", "error_inflations", "offset_errors":
        assert three.attrs[name] == pytest.approx(one.attrs[name], rel=1e-3)
    assert f"survey-1.fits   {one.attrs['offsets'][1]:+.4f} ± " in done.stderr


def test_a_saved_fit_or_a_map_gives_the_terms_and_their_errors_again(folder, capsys):
    assert main(["fit", *SURVEYS, "--positive", "--threads", "1", "-o", "fit.toml"]) == 0
    first = DustMap.open("map.h5")
    assert tomllib.loads(Path("fit.toml").read_text("utf-8"))["offsets"] == first.attrs["offsets"].tolist()
    for config in "fit.toml", "map.h5":
        assert main(["solve", *SURVEYS, "--config", config, "-o", "again.h5", "--overwrite"]) == 0
        with DustMap.open("again.h5") as again:
            for name in "offsets", "offset_errors", "relative_scales", "error_inflations":
                assert again.attrs[name].tolist() == first.attrs[name].tolist()
    assert main(["solve", SURVEYS[0], "--config", "fit.toml", "-o", "one.h5"]) == 0
    assert "fitted anew" in capsys.readouterr().err and len(DustMap.open("one.h5").attrs["offsets"]) == 1


def test_an_offset_that_no_near_star_pins_widens_the_errors_unless_it_is_fixed(mock):
    far = mock.catalog.select(mock.catalog.distance > 450)
    far = replace(far, extinction=far.extinction + 0.1)
    free, fixed = (solve(far, positive=True, threads=1, offsets=[offset]) for offset in ("auto", 0.1))
    wide, narrow = (np.median(dust.query_xyz(far.xyz, "std", integrated=True)) for dust in (free, fixed))
    assert fixed.attrs["offsets"] == [0.1] and fixed.attrs["offset_errors"] == [0]
    assert free.attrs["offset_errors"][0] > 0.05
    assert wide == pytest.approx(np.hypot(narrow, free.attrs["offset_errors"][0]), rel=0.15)


def test_a_floor_does_not_lift_thin_dust():
    mock = SmallSky("plane", "thin", clouds=0, stars=2000, error=0.1).mock()
    clean, limits, plain = (
        solve(stars, positive=True, threads=1, offsets=[0], floors=[floor]).query_xyz(
            mock.catalog.xyz, integrated=True
        )
        for stars, floor in [(mock.catalog, "auto"), (clipped(mock), "auto"), (clipped(mock), "none")]
    )
    assert abs(np.nanmean(limits - clean)) < 0.2 * np.nanmean(plain - clean)


def test_residuals_show_a_trend_with_any_column(folder, capsys):
    words = ["validate", *SURVEYS, "--config", "map.h5", "--folds", "2", "--against", "teff"]
    assert main([*words, "-o", "stars.ecsv", "--plot", "held-out.png"]) == 0
    rows = {line.split()[0]: line.split() for line in capsys.readouterr().out.splitlines() if "±" in line}
    for label, expected in ("4000", -0.04), ("7000", 0.04), (SURVEYS[0], 0), (SURVEYS[1], 0):
        assert float(rows[label][2]) == pytest.approx(expected, abs=0.015)
    assert {"origin", "teff"} <= set(Table.read("stars.ecsv").colnames)

    panel = plot(DustMap.open("map.h5"), view="residuals", against=["teff"]).axes[2]
    assert panel.get_xlabel() == "teff"
    assert panel.lines[0].get_ydata().tolist() == pytest.approx([-0.04, 0.04], abs=0.015)
    Path(SURVEYS[1]).rename("moved.fits")
    words = ["plot", "map.h5", "-o", "residuals.png", "--view", "residuals", "--against", "teff"]
    assert main(words) == 2 and "--catalog" in capsys.readouterr().err
    assert main([*words, "--catalog", "moved.fits"]) == 2 and "the same files" in capsys.readouterr().err
    assert main([*words, "--catalog", SURVEYS[0], "moved.fits"]) == 0
