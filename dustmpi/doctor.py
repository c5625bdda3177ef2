"""Check an installation: what loads, what the ranks have to work with, and whether each solver is right."""

import logging
import os
import platform
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import llvmlite.binding
import numpy as np
from threadpoolctl import threadpool_info

from dustmpi import gaussian, pipeline, positive
from dustmpi.catalog import Catalog
from dustmpi.errors import DustError
from dustmpi.gaussian import measuring
from dustmpi.gaussian.model import GaussianModel
from dustmpi.gaussian.options import GaussianMethod
from dustmpi.model import Prior
from dustmpi.planning import Job, OutputOptions
from dustmpi.planning.schedule import make_schedule
from dustmpi.request import Request
from dustmpi.run.subdomain import Fields
from dustmpi.run.work import solve_points
from dustmpi.runtime import Machine, Resources, Shared, compiled, pace, petsc, progress
from dustmpi.runtime.compiled import cache_folder, using_threads
from dustmpi.runtime.ranks import Team, load_mpi
from dustmpi.units import MAG_PER_ATTENUATION, distance_of
from dustmpi.version import __version__

_LIBRARIES = (
    *("numpy", "scipy", "numba", "astropy", "astropy_healpix", "charset_normalizer"),
    *("finufft", "h5py", "pyarrow", "matplotlib", "plotly", "dust_extinction", "tqdm", "yaml"),
)
_VECTOR_BITS = {"avx512f": 512, "avx": 256, "sse2": 128, "neon": 128}


@dataclass(frozen=True)
class Finding:
    topic: str
    text: str
    passed: bool = True


def examine(team: Team, *, solve: bool = True, measure: bool = False) -> Iterator[Finding]:
    """Findings, as they are made. Collective.

    To lack MPI or PETSc is no fault, unless the installation was made with them. To have a broken one is.
    """
    machine, all_passed = Machine.survey(team, Resources()), True
    hosts = Counter(team.hosts())
    checks: dict[str, Callable[[], str]] = {
        "dustmpi": lambda: f"{__version__}, on Python {platform.python_version()}",
        "libraries": lambda: ", ".join(f"{name} {import_module(name).__version__}" for name in _LIBRARIES),
        "MPI": _mpi,
        "PETSc": _petsc,
        "SLEPc": _slepc,
        "ranks": lambda: f"{team.size}, with {progress.size(machine.memory)} of memory each",
        "hosts": lambda: ", ".join(f"{name} ({progress.counted(n, 'rank')})" for name, n in hosts.items()),
        "threads": partial(_threads, machine.threads),
        "processor": _processor,
        "cache": lambda: str(
            cache_folder() or "none is writable, so every run compiles; set NUMBA_CACHE_DIR"
        ),
    }
    for topic, check in checks.items():
        try:
            mine = Finding(topic, check())
        except (DustError, ImportError, ValueError) as error:  # ValueError: built for another NumPy
            mine = Finding(topic, f"{error} (on {platform.node()})", passed=False)
        finding = min(team.allgather(mine), key=lambda finding: finding.passed)
        all_passed &= finding.passed
        yield finding
    if solve and all_passed:
        with using_threads(machine.threads):
            yield from _tiny_solves(team, machine)
    if measure and all_passed:
        yield from team.on_root(_measured_rates)


def _measured_rates() -> list[Finding]:
    measured = measuring.measure_rates()
    findings = [
        Finding(name, f"{measured[name] * 1e9:.3g} ns (on the reference machine: {usual * 1e9:.3g})")
        for name, usual in measuring.ON_REFERENCE.items()
    ]
    slownesses = measuring.slownesses(measured)
    scaled = ", ".join(f"{factor:.2f} ({part})" for part, factor in slownesses.items())
    return [
        *findings,
        Finding("forecasts", f"now scaled by {scaled}; delete {pace.save(slownesses)} to undo"),
    ]


def _mpi() -> str:
    try:
        with warnings.catch_warnings(action="ignore"):
            library = load_mpi().Get_library_version()
    except DustError as error:
        if _promised():
            raise
        return f"none: {error}"
    name = " ".join(library.splitlines()[0].split(",")[0].split())
    return f"{name}, through mpi4py {import_module('mpi4py').__version__}"


def _petsc() -> str:
    if not petsc.installed():
        if _promised() or _hidden():
            raise _missing("petsc4py")
        return f"none, so only the direct solver runs. {petsc.INSTALL}"
    library = petsc.load_petsc()
    features = [
        f"{np.dtype(library.ScalarType)} values",
        f"{np.dtype(library.IntType)} indices",
        *(f"{'with' if _has(name) else 'no'} {name}" for name in ("ScaLAPACK", "MUMPS")),
    ]
    if library.ScalarType is not np.float64:
        raise DustError(f"this build has {features[0]}. Point PETSC_DIR at a real, double-precision one.")
    return ", ".join([_version(library), *features])


def _slepc() -> str:
    if not petsc.installed():
        return "none"
    if find_spec("slepc4py") is None:
        raise _missing("slepc4py")
    return _version(petsc.load_slepc())


def _promised() -> bool:
    """Whether scripts/setup.sh made this environment, which then has MPI, PETSc and SLEPc."""
    return Path(sys.prefix, "share/dustmpi/full-install").exists()


def _hidden() -> bool:
    """Debian finds petsc4py through a .pth file that heeds PETSC_DIR, so a wrong one hides it."""
    folders = [Path(folder) for folder in sys.path if Path(folder).is_dir()]
    return "PETSC_DIR" in os.environ and any(any(folder.glob("petsc4py*.pth")) for folder in folders)


def _missing(package: str) -> DustError:
    names = "PETSC_DIR", "PETSC_ARCH", "SLEPC_DIR"
    settings = [f"{name}={os.environ[name]}" for name in names if name in os.environ]
    cure = f"It may be hidden by {' and '.join(settings)}; unset that." if settings else petsc.INSTALL
    return DustError(f"this installation should have {package}, and Python does not find it. {cure}")


def _version(library: Any) -> str:
    return ".".join(map(str, library.Sys.getVersion()))


def _has(package: str) -> bool:
    return bool(petsc.load_petsc().Sys.hasExternalPackage(package.lower()))


def _threads(count: int) -> str:
    with using_threads(count):
        pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    blas = ", ".join(f"{pool['internal_api']} {pool['version']} on {pool['num_threads']}" for pool in pools)
    return f"{count} for each rank; BLAS: {blas}"


def _processor() -> str:
    features = llvmlite.binding.get_host_cpu_features()
    bits = next((bits for name, bits in _VECTOR_BITS.items() if features.get(name)), None)
    return f"{llvmlite.binding.get_host_cpu_name()}, " + (
        f"{bits}-bit vectors" if bits else "vectors unknown"
    )


def _tiny_solves(team: Team, machine: Machine) -> Iterator[Finding]:
    """Map even dust in every way that is installed. This also leaves the Numba kernels in the cache."""
    density, random = 1e-3, np.random.default_rng(0)
    xyz, points = random.uniform(-100, 100, (300, 3)), random.uniform(-40, 40, (20, 3))
    catalog = Catalog(xyz, MAG_PER_ATTENUATION * density * distance_of(xyz), np.full(len(xyz), 0.005))
    model, contents = GaussianModel(Prior(200, density**2)), OutputOptions(integrated=True, samples=4)

    def solved(method: GaussianMethod, factorization: str = "auto", *, by_fan: bool = False) -> Fields:
        job = gaussian.plan(model, model.measurements(Shared.of(catalog, team)), points, method, contents)
        if by_fan:  # which the planner would not choose for so few stars
            (whole,) = job.plan.subdomains
            fanned = replace(whole, cost=replace(whole.cost, by_fan=True))
            job = replace(job, plan=replace(job.plan, subdomains=(fanned,)))
        return fields_of(job, gaussian.solve, factorization)

    def fields_of(job: Job, solve: Any, factorization: str = "auto") -> Fields:
        schedule = make_schedule(job.plan, [0], len(xyz), machine, Resources(factorization=factorization))
        mine, names = points[team.local_slice(len(points))], ("mean", "std")
        found = solve_points(solve, job, schedule, mine, names)
        return dict(zip(names, map(team.concatenate, found), strict=True))

    def judged(topic: str, fields: Fields, expected: Any, source: str, allowed: float) -> Finding:
        gap = float(np.max(np.abs(fields["mean"] - expected) / fields["std"]))
        return Finding(topic, f"{gap:.1g} σ from {source} (allowed: {allowed:g})", gap <= allowed)

    for cells in ("sightline", "grid"):
        method = GaussianMethod(
            cells=cells, cell_size=20, solver="direct", covariance="matrix-free", subdomains=1
        )
        direct = solved(method)
        yield judged(f"direct, {cells}", direct, density, "the truth", 1)
        if petsc.installed():
            fields = solved(replace(method, solver="iterative", tolerance=1e-3))
            yield judged(f"iterative, {cells}", fields, direct["mean"], "the direct solve", 0.02)
    if petsc.installed():
        fields = solved(replace(method, solver="iterative"), by_fan=True)
        yield judged("iterative, fan", fields, direct["mean"], "the direct solve", 0.1)
    if petsc.installed() and _has("ScaLAPACK"):
        fields = solved(replace(method, covariance="assembled"), "scalapack")
        yield judged("ScaLAPACK, grid", fields, direct["mean"], "the direct solve", 1e-6)
    if petsc.installed():
        request = Request.create(catalog, None, {"positive": True, "points": points}, team)
        with _logging_only_compilation():
            fields = fields_of(pipeline.plan(request, None, team), positive.solve)
        yield judged("positive, fitted", fields, density, "the truth", 1)


@contextmanager
def _logging_only_compilation() -> Iterator[None]:
    log = logging.getLogger("dustmpi")
    level = log.level
    compiled.log.setLevel(log.getEffectiveLevel())
    log.setLevel(logging.ERROR)
    try:
        yield
    finally:
        log.setLevel(level)
        compiled.log.setLevel(logging.NOTSET)
