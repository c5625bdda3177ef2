"""`dustmpi doctor` says what is there, and fails on what is broken."""

import re
import sys

import numpy as np
import pytest
from running import PRIOR, dustmpi, write_stars

from dustmpi import doctor
from dustmpi.cli.main import main
from dustmpi.gaussian.checks import CheckPlan
from dustmpi.runtime import pace, petsc


def test_under_a_launcher():
    report = dustmpi("doctor", ranks=2).stdout
    for line in (
        r"MPI +\w.*mpi4py \d",
        r"PETSc +3\.\d+.* ScaLAPACK",
        r"SLEPc +3\.\d+",
        r"ranks +2,",
        r"hosts +\S+ \(2 ranks\)",
        r"threads +\d",
        r"processor .*\d+-bit vectors",
        r"iterative, grid .* from the direct solve",
        r"positive, fitted .* from the truth",
    ):
        assert len(re.findall(f"^{line}", report, flags=re.MULTILINE)) == 1, line


def test_a_library_that_does_not_import(tmp_path):
    (tmp_path / "tqdm.py").write_text("raise ImportError('tqdm was built for another NumPy')")
    done = dustmpi("doctor", env={"PYTHONPATH": str(tmp_path)}, status=2)
    assert "FAULT: tqdm was built for another NumPy" in done.stdout
    assert "failed: libraries." in done.stderr


def test_a_wrong_answer_is_a_fault_and_a_missing_petsc_is_not(monkeypatch, capsys):
    monkeypatch.setattr(petsc, "installed", lambda: False)
    monkeypatch.setattr(doctor, "_promised", lambda: False)
    assert main(["doctor"]) == 0
    assert "only the direct solver runs" in capsys.readouterr().out
    monkeypatch.setattr(doctor, "MAG_PER_ATTENUATION", 2.0)
    assert main(["doctor"]) == 2
    assert "failed: direct, sightline; direct, grid" in capsys.readouterr().err


def test_a_wrong_positive_map_is_a_fault(monkeypatch, capsys):
    monkeypatch.setattr(doctor, "MAG_PER_ATTENUATION", 1.5)
    assert main(["doctor"]) == 2
    assert "positive, fitted" in capsys.readouterr().err


def test_a_part_that_the_set_up_installed_must_not_be_missing(monkeypatch, capsys, tmp_path):
    (tmp_path / "share/dustmpi").mkdir(parents=True)
    (tmp_path / "share/dustmpi/full-install").touch()
    monkeypatch.setattr(sys, "prefix", str(tmp_path))
    monkeypatch.setattr(petsc, "installed", lambda: False)
    assert main(["doctor"]) == 2
    assert "should have petsc4py" in capsys.readouterr().out


@pytest.mark.skipif("/usr/lib/python3/dist-packages" not in sys.path, reason="not Debian's PETSc")
@pytest.mark.parametrize("name", ["PETSC_DIR", "SLEPC_DIR"])
def test_a_foreign_variable_that_hides_a_library(name):
    report = dustmpi("doctor", "--no-solve", env={name: "/opt/elsewhere"}, status=2).stdout
    assert f"hidden by {name}=/opt/elsewhere" in report


def seconds_ahead(report):
    """The forecast, less the time that had been spent when it was made."""
    units = {"s": 1, "min": 60, "h": 3600}
    total, spent = (float(n) * units[unit] for n, unit in re.findall(r"([\d.]+) (s|min|h)\b", report["Cost"]))
    return total - spent


@pytest.mark.parametrize("part", ["direct", pace.LAPACK])
def test_measured_rates_scale_the_forecast_and_leave_the_plan(part, monkeypatch, capsys, tmp_path):
    def planned():
        capsys.readouterr()
        assert main(["plan", str(write_stars(tmp_path / "stars.csv")), *PRIOR]) == 0
        return dict(re.findall(r"^(\w+): +(.*)", capsys.readouterr().out, flags=re.MULTILINE))

    monkeypatch.setattr(pace, "cache_folder", lambda: tmp_path)
    before = planned()
    assert main(["doctor", "--no-solve", "--measure"]) == 0
    assert 0 < pace.slowness(part) != 1
    pace.save({part: 1000.0})
    after = planned()
    assert seconds_ahead(after) > 10 * seconds_ahead(before)
    assert (after["Plan"], after["Output"]) == (before["Plan"], before["Output"])
    (tmp_path / "pace.json").write_text("{damaged")
    assert seconds_ahead(planned()) < seconds_ahead(after) / 10


def test_each_pace_scales_its_own_part_of_the_reference_solves(monkeypatch, tmp_path):
    checks = CheckPlan(np.zeros((16, 3)), (slice(0, 8), slice(8, 16)), budget=2000, pair_seconds=2e-8)
    monkeypatch.setattr(pace, "cache_folder", lambda: tmp_path)
    usual, added = checks.seconds, []
    for part in "direct", pace.LAPACK:
        pace.save({part: 2.0})
        added.append(checks.seconds - usual)
    assert min(added) > 0
    assert sum(added) == pytest.approx(usual)
