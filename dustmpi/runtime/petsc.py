"""Loading PETSc and SLEPc, and owning their objects."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from types import TracebackType
from typing import Any, Self

import numpy as np
from threadpoolctl import threadpool_limits

from dustmpi.errors import DustError
from dustmpi.runtime import progress
from dustmpi.runtime.compiled import thread_count
from dustmpi.runtime.ranks import Team, load_mpi
from dustmpi.units import Array

_OUT_OF_MEMORY = 55  # PETSC_ERR_MEM
INSTALL = (
    "Run 'make setup' in a checkout of dustmpi, which needs no root if there is micromamba or conda. Or "
    "install its extra with pip install '.[petsc]', which builds PETSc and SLEPc in about half an hour."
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
        self.petsc = load_petsc()
        self.team = team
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

    def vector(self, local_size: int, name: str) -> Any:
        vector = self.own(self.petsc.Vec().createMPI((local_size, None), comm=self.comm))
        vector.setName(name)
        return vector

    def aij_matrix(self, name: str, size: Any, csr: Any, entries: int) -> Any:
        """An AIJ matrix that uses CSR arrays without copying them. Arguments are as petsc4py takes them."""
        self.require_indexable(entries)
        # PETSc would view the matrix, and each of its blocks, before they can be named.
        options = self.petsc.Options()
        view = options.getString("mat_view") if options.hasName("mat_view") else None
        options.delValue("mat_view")
        matrix = self.own(self.petsc.Mat().createAIJWithArrays(size, csr, comm=self.comm))
        if view is not None:
            options.setValue("mat_view", view)
        return _named(matrix, name)

    def require_indexable(self, entries: int) -> None:
        if entries > np.iinfo(self.petsc.IntType).max:
            raise DustError(
                f"a matrix of {entries:,} entries on one rank is more than this PETSc can index. "
                "Use more ranks or subdomains, or --covariance matrix-free."
            )

    def operator(self, name: str, local_size: int, times: Callable[[Array], Array]) -> Any:
        """A square matrix that exists only as a function from this rank's rows of x to those of A x."""
        shell = self.petsc.Mat().createPython(((local_size, None),) * 2, Shell(times), comm=self.comm)
        shell.setUp()
        return _named(self.own(shell), name)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """A stage both of our own timings and of PETSc's -log_view."""
        with progress.stage(name), self.petsc.Log.Stage(name):
            yield

    def event(self, name: str) -> Any:
        """A context manager for a line of -log_view."""
        return self.petsc.Log.Event(name)

    def indices(self, values: Array) -> Array:
        return np.ascontiguousarray(values, self.petsc.IntType)


class Shell:
    """The context of a PETSc matrix, or preconditioner, of the type "python"."""

    def __init__(self, times: Callable[[Array], Array]) -> None:
        self._times = times

    def mult(self, matrix: Any, x: Any, y: Any) -> None:
        y.array[:] = self._times(x.array_r)

    apply = mult  # as a preconditioner's method is called


def _named(matrix: Any, name: str) -> Any:
    matrix.setName(name)
    matrix.viewFromOptions("-mat_view")
    return matrix
