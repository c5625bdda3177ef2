"""Running the program as a user does, and finding the real catalogues."""

import os
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
DUSTMPI = Path(sys.executable).with_name("dustmpi")
SABOTAGED = ROOT / "tests/run/sabotaged.py"
PRIOR = ["--scale-length", "150", "--variance", "1e-6", "--cell-size", "25"]

INTERFACES = "OMPI_MCA_btl_tcp_if_include", "OMPI_MCA_oob_tcp_if_include"
MPI_ENVIRONMENT = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",  # Open MPI 4
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",  # Open MPI 5
    "OMPI_MCA_mpi_yield_when_idle": "1",  # tests share their cores
    **dict.fromkeys(INTERFACES, "lo"),
}
# Taken now: once a test has started MPI in this process, its variables would mislead a child's mpirun.
ENVIRONMENT = {**os.environ, **MPI_ENVIRONMENT}


def launcher(ranks):
    return ["mpirun", "--bind-to", "none", "-n", str(ranks)] if ranks else []


def dustmpi(*words, ranks=0, **how):
    """Run a dustmpi command, under mpirun if `ranks`."""
    return run(*launcher(ranks), DUSTMPI, *words, **how)


def run(*words, status=0, cwd=None, env=None, timeout=300):
    """Run any command, and require no traceback, and its exit status unless that is None."""
    done = subprocess.run(
        list(map(str, words)),
        cwd=cwd,
        env={**ENVIRONMENT, **(env or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=timeout,
    )
    assert status in (None, done.returncode), done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def follow(page):
    """Run a page's Python blocks and dustmpi commands here, and return the former's variables.

    A block with a title is saved under that name.
    """
    from dustmpi.cli.main import main

    blocks = re.findall(r'```(\w+)(?: title="(.*?)")?\n(.*?)```', (ROOT / page).read_text("utf-8"), re.S)
    for _, title, code in blocks:
        if title:
            Path(title).write_text(code)
    variables = {}
    for language, _, code in blocks:
        if language == "python":
            exec(code, variables)
        for line in code.splitlines() if language == "sh" else ():
            program, *words = shlex.split(line, comments=True)
            if program == "dustmpi":
                assert main(words) == 0, line
            elif program == "mpirun":
                dustmpi(*words[3:], ranks=int(words[1]))
    return variables


def shared_file(name):
    """A file of the real data that lies beside the checkout, such as "data/kepler_giants.csv"."""
    path = SHARED / name
    if not path.exists():
        pytest.skip(f"{name} is not in ../shared; real catalogues are not part of the repository")
    return path


def write_stars(path, stars=300):
    """A mock catalogue to solve with `PRIOR`. Returns its path."""
    random = np.random.default_rng(5)
    l, b = random.uniform(0, 360, stars), random.uniform(-25, 25, stars)
    distance = 500 * random.uniform(0.02, 1, stars) ** 0.5
    extinction = 1e-3 * distance * (1 + 0.5 * np.sin(np.radians(3 * l))) + random.normal(0, 0.05, stars)
    table = np.column_stack([l, b, distance, extinction, np.full(stars, 0.05)])
    np.savetxt(path, table, delimiter=",", header="l,b,distance,extinction,extinction_error", comments="")
    return path


def assert_same_map(path, expected, sigmas=1e-8):
    """Require the same fields, equal to `sigmas` σ: everywhere, or in rms for a solver's tolerance."""
    with h5py.File(path) as file, h5py.File(expected) as other:
        group = "grid" if "grid" in other else "points"
        assert set(file[group]) == set(other[group])
        assert set(file.attrs) == set(other.attrs)
        for name in {"mean", "std", "samples"} & set(other[group]):
            sigma = other[group]["std"][:] if "std" in other[group] else other.attrs["variance"] ** 0.5
            gap = (file[group][name][:] - other[group][name][:]) / sigma
            assert (np.sqrt(np.mean(gap**2)) if sigmas > 1e-6 else np.abs(gap).max()) <= sigmas, name


def wait_until(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)


def children_of(process):
    lists = Path(f"/proc/{process.pid}/task").glob("*/children")
    return sorted(int(pid) for children in lists for pid in children.read_text().split())
