"""Loading PETSc and SLEPc, and owning their objects."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import TracebackType
from typing import Any, Self

import numpy as np
from threadpoolctl import threadpool_limits

from dustmpi.errors import DustError
from dustmpi.runtime.compiled import thread_count
from dustmpi.runtime.ranks import Team, load_mpi
from dustmpi.units import Array

_OUT_OF_MEMORY = 55  # PETSC_ERR_MEM
INSTALL = (
    "Run 'make setup' in a checkout of dustmpi, or install its extra with pip install '.[petsc]', "
    "which builds PETSc and SLEPc in about half an hour."
)


def installed() -> bool:
    """Whether PETSc is there, without the cost of starting it."""
    return find_spec("petsc4py") is not None


def require() -> None:
    if not installed():
        raise DustError(
            "--solver iterative, --covariance assembled, --factorization scalapack and --spectrum need "
            f"PETSc, and petsc4py is not installed. {INSTALL}"
        )


@cache
def load_petsc() -> Any:
    """The `petsc4py.PETSc` module, started."""
    require()
    return _load("PETSc")


@cache
def load_slepc() -> Any:
    """The `slepc4py.SLEPc` module, started."""
    load_petsc()
    return _load("SLEPc")


def _load(name: str) -> Any:
    package = f"{name.lower()}4py"
    try:
        bindings = import_module(package)
        load_mpi()  # first, so that mpi4py and not PETSc ends MPI
        bindings.init(["dustmpi", "-no_signal_handler"])  # PETSc's handlers would displace ours
        module = import_module(f"{package}.{name}")
    except (ImportError, ValueError) as error:  # ValueError: built for another NumPy
        raise DustError(f"this needs {name}, and {package} does not load ({error}). {INSTALL}") from error
    threadpool_limits(thread_count())  # PETSc brings a BLAS of its own, which earlier limits missed
    return module


class PetscScope:
    """Creates PETSc objects for a team, and destroys them in a fixed order when its `with` block ends.

    Destruction is collective. Left to the garbage collector, which ranks run at different times, it can hang.
    """

    def __init__(self, team: Team) -> None:
        self.petsc, self.team = load_petsc(), team
        self.comm = self.petsc.COMM_SELF if team.size == 1 else team.comm
        self._owned: list[Any] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if error is None or self.team.size == 1:  # other ranks may not share an exception
            while self._owned:
                self._owned.pop().destroy()
        if isinstance(error, self.petsc.Error):
            if error.__cause__ is not None:  # raised in one of our callbacks; newer bindings wrap those
                raise error.__cause__ from None
            if getattr(error, "ierr", None) == _OUT_OF_MEMORY:
                raise MemoryError("in PETSc") from error
            cause = str(error).strip().splitlines()[-1].removeprefix(f"[{self.team.rank}] ")
            raise DustError(f"PETSc failed: {cause}. If PETSC_OPTIONS is set, check it.") from error

    def own(self, thing: Any) -> Any:
        self._owned.append(thing)
        return thing

    def vector(self, local_size: int) -> Any:
        return self.own(self.petsc.Vec().createMPI((local_size, None), comm=self.comm))

    def local_matrix(self, starts: Array, columns: Array, values: Array, width: int) -> Any:
        """A sparse AIJ matrix on this rank alone, which uses the CSR arrays without copying them."""
        if len(values) > np.iinfo(self.petsc.IntType).max:
            raise DustError(
                f"a matrix of {len(values):,} entries on one rank is more than this PETSc can index. "
                "Use more ranks or subdomains, or --covariance matrix-free."
            )
        csr = (self.indices(starts), self.indices(columns), values)
        return self.own(
            self.petsc.Mat().createAIJWithArrays((len(starts) - 1, width), csr, comm=self.petsc.COMM_SELF)
        )

    def operator(self, local_size: int, apply: Callable[[Any, Any], None]) -> Any:
        """A square matrix that exists only as `apply(x, y)`, which sets y to its product with x."""
        shell = self.petsc.Mat().createPython(((local_size, None),) * 2, _Shell(apply), comm=self.comm)
        shell.setUp()
        return self.own(shell)

    def indices(self, values: Array) -> Array:
        return np.ascontiguousarray(values, self.petsc.IntType)


class _Shell:
    def __init__(self, apply: Callable[[Any, Any], None]) -> None:
        self._apply = apply

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        self._apply(x, y)
