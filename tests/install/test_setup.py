"""Which route the set-up takes, and what it says where it has none. tests/cluster follows each to its end."""

import shutil
import sys

import pytest
from running import ROOT, run

TOOLS = "bash cat cksum cp dirname env grep id realpath rm sed tail"


def test_with_a_python_that_lacks_petsc(tmp_path):
    run(sys.executable, "-m", "venv", "--without-pip", tmp_path / "bare")
    env = {"PYTHON": str(tmp_path / "bare/bin/python"), "PYTHONPATH": "", "BUILD_PETSC": "", "CONDA": ""}
    done = run(ROOT / "scripts/setup.sh", tmp_path / "venv", env=env, status=1)
    assert "has no petsc4py and slepc4py. Do one of these" in done.stderr
    assert not (tmp_path / "venv").exists()


@pytest.fixture
def make_without_apt(tmp_path):
    """`make` on a machine with only a shell's tools, and those that a test puts in `tmp_path`."""
    for tool in TOOLS.split():
        (tmp_path / tool).symlink_to(shutil.which(tool))

    def make(*words):
        command = "env", "-i", f"PATH={tmp_path}", shutil.which("make"), f"VENV={tmp_path / 'venv'}", *words
        return run(*command, cwd=ROOT, status=2).stderr.splitlines()[:-1]  # the last line is make's

    return make


@pytest.mark.parametrize("target", ["demo", "test"])
def test_with_no_apt_and_no_conda_one_line_says_how_to_get_micromamba(target, make_without_apt):
    (line,) = make_without_apt(target)
    assert "micromamba" in line and "curl" in line


@pytest.mark.parametrize(
    ("tool", "words", "mpi"),
    [("micromamba", "demo", "openmpi"), ("conda", "test CONDA=1 MPI=mpich", "mpich")],
)
def test_with_no_apt_it_turns_to_conda_forge(tool, words, mpi, make_without_apt, tmp_path):
    (tmp_path / tool).write_text('#!/bin/sh\necho "$@"; exit 1')
    (tmp_path / tool).chmod(0o755)
    (line,) = make_without_apt(*words.split())
    assert "--override-channels --channel conda-forge python" in line and "petsc4py" in line
    asked = set(line.split())
    assert asked & {"openmpi", "mpich"} == {mpi}


def test_an_mpi_that_is_not_offered(make_without_apt):
    assert make_without_apt("setup", "CONDA=1", "MPI=intel") == [
        "MPI is 'intel'. Say MPI=openmpi or MPI=mpich."
    ]
