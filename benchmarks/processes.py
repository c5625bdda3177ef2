"""Run dustmpi as whole processes, and measure their time and memory beside the planner's forecast."""

import os
import re
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import h5py
import numpy as np

from dustmpi.mocks import make_mock
from dustmpi.runtime.compiled import using_threads

DATA = Path(__file__).parents[2] / "shared" / "data"
_SCRATCH = tempfile.TemporaryDirectory()
FOLDER = Path(_SCRATCH.name)
KEPT = Path(os.environ.get("BENCHMARK_MOCKS", FOLDER))  # ten million stars take minutes to make
KEPT.mkdir(parents=True, exist_ok=True)
CUBE = DATA / "edenhofer2024_cube.fits.gz"
SKIES = ["prior", "cube"] if CUBE.exists() else ["prior"]

# The trial disk is the mock kind "prior": stars within 500 pc of the Sun and 200 pc of the plane.
DISK_PRIOR = ["--scale-length", 150, "--variance", 4e-6]
DISK_GRID = ["--cell-size", 10, "--voxel", 10, "--bounds", -505, 505, -505, 505, -205, 205]

# The peak is read from /proc, as getrusage would count the parent's memory at the fork.
_PROGRAM = """
import re, sys
from dustmpi.cli.main import main
status = main()
sys.stdout.write(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1] + "\\n")
sys.exit(status)
"""
_COST = r"Cost: +about ([\d.]+) (\w+), and ([\d.]+) (\w+)(?:.* took ([\d.]+) (\w+))?"
_UNITS = {"s": 1, "min": 60, "h": 3600, "MB": 1e6, "GB": 1e9}


@dataclass(frozen=True)
class Run:
    seconds: float
    peaks: list[float]  # resident bytes of each rank
    log: str
    path: Path
    processor_seconds: float  # of all the ranks

    def __getitem__(self, name):
        """A dataset or a root attribute of the map."""
        with h5py.File(self.path) as file:
            return file[name][:] if name in file else file.attrs[name]

    @property
    def planned(self):
        """The forecast over the measurement: of the time, of the time after the plan, and of the memory."""
        cost = re.search(_COST, self.log)
        seconds, memory, spent = (float(cost[i] or 0) * _UNITS[cost[i + 1] or "s"] for i in (1, 3, 5))
        return seconds / self.seconds, (seconds - spent) / (self.seconds - spent), memory / max(self.peaks)

    def __str__(self):
        pace, later, room = self.planned
        return (
            f"{self.seconds:.1f} s, {self.processor_seconds:.1f} s of processor time, "
            f"{sum(self.peaks) / 1e9:.2f} GB in all\n"
            f"      {re.search(r'Plan: +(.*)', self.log)[1]}\n"
            f"      {re.search(r'Time: .*', self.log)[0]}\n"
            f"      planned over measured: time {pace:.2f} {_verdict(0.5 <= pace <= 2)} "
            f"({later:.2f} after the plan), "
            f"memory {room:.2f} {_verdict(0.7 <= room <= 1.3)}"
        )


def timed(command, threads, source=None):
    """The seconds that a command takes with this many threads in each process, and its output.

    `source` is the folder of another version of dustmpi to run.
    """
    environment = os.environ | {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    environment |= dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads))
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    if source:
        environment["PYTHONPATH"] = str(source)
    start = time.perf_counter()
    done = subprocess.run(
        list(map(str, command)), env=environment, cwd=source, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start, done


def solve(label, catalog, *flags, ranks=1, threads=1, turns=1, source=None):
    """The quickest of some `turns` of `dustmpi solve`, printed under `label`."""
    path = Path(tempfile.mkdtemp(dir=FOLDER), "map.h5")
    launcher = ["mpirun", "-n", ranks] if ranks > 1 else []
    launcher += ["--oversubscribe"] * (ranks > os.cpu_count())
    command = [*launcher, sys.executable, "-c", _PROGRAM, "solve", catalog, *flags, "-o", path, "--overwrite"]
    before = _processor_seconds()
    seconds, done = min((timed(command, threads, source) for _ in range(turns)), key=lambda turn: turn[0])
    peaks = [1024.0 * int(word) for word in done.stdout.split()]
    run = Run(seconds, peaks, done.stderr, path, (_processor_seconds() - before) / turns)
    print(f"  {label}: {run}", flush=True)
    return run


def _processor_seconds():
    """Of all the processes that have been run."""
    times = os.times()
    return times.children_user + times.children_system


def checked_out(commit):
    """A folder with the package as it was at a commit."""
    git = partial(subprocess.check_output, cwd=Path(__file__).parents[1])
    folder = KEPT / git(["git", "rev-parse", commit], text=True).strip()  # a name such as HEAD moves
    if not folder.exists():
        archive = git(["git", "archive", commit, "dustmpi"])
        folder.mkdir()
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


@cache
def mock(kind, stars):
    """The file of a mock catalogue, and its truth."""
    with using_threads(2):
        made, path = make_mock(kind, stars=stars), FOLDER / f"{kind}-{stars}.fits"
    made.catalog.write(path)
    return path, made.truth


def _disk_mock(sky, stars):
    volume = {"cube": CUBE, "radius": 500, "height": 200} if sky == "cube" else {}
    with using_threads(2):
        return make_mock(sky, stars=stars, **volume)


def disk_stars(sky, stars):
    """The file of so many stars in the trial disk's volume, seen through one of the SKIES."""
    path = KEPT / f"disk-{sky}-{stars}.fits"
    if not path.exists():
        _disk_mock(sky, stars).catalog.write(path)
    return path


def disk_truth(sky):
    return _disk_mock(sky, 1).truth


def points_table(xyz):
    path = Path(tempfile.mkdtemp(dir=FOLDER), "points.csv")
    np.savetxt(path, xyz, delimiter=",", header="x,y,z", comments="")
    return path


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def judge(what, value, at_least=-np.inf, at_most=np.inf):
    bounds = [f"at {word} {x:g}" for word, x in (("least", at_least), ("most", at_most)) if np.isfinite(x)]
    print(f"  {what}: {value:.3g} (target: {', '.join(bounds)}) {_verdict(at_least <= value <= at_most)}")


def _verdict(met):
    return "met" if met else "MISSED"


def run_cases(*cases):
    """Run the cases on the command line, or all, after compiling the kernels and timing the processor."""
    named = {case.__name__: case for case in cases}
    if not set(sys.argv[1:]) <= set(named):
        sys.exit(f"The cases are: {', '.join(named)}.")
    timed([sys.executable, "-m", "dustmpi", "doctor", "--measure"], 1)
    for name in sys.argv[1:] or named:
        print(name, flush=True)
        named[name]()
