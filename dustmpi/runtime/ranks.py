"""Ranks that work together. This is the only module that imports mpi4py, and only when MPI is in use."""

import math
import os
import socket
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from dustmpi.errors import DustError, Stopped
from dustmpi.units import Array

Result = TypeVar("Result")

# Where launchers state how many tasks they started: Open MPI, MPICH and its kin, and srun.
# SLURM_NTASKS is absent on purpose, as it is also set for one plain process inside an allocation.
_TASK_COUNTS = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
# Where they state a task's rank. Cray's PALS and ALPS, and some PMI servers, state no count.
_TASK_RANKS = ("PMIX_RANK", "PMI_RANK", "OMPI_COMM_WORLD_RANK", "PALS_RANKID", "ALPS_APP_PE")
_CURE = "use srun --mpi=pmix (see srun --mpi=list), or the mpirun of the library that 'dustmpi doctor' names."
_MESSAGE_BYTES = 2**30  # MPI counts overflow at 2 GB
_FAILURE_PATIENCE = 2.0  # seconds that a failed rank waits for the others to fail too
# At an abort, MPICH's launcher drops the output that it has not yet passed on.
_FORWARDING_SECONDS = 0.5


def load_mpi() -> Any:
    """The `mpi4py.MPI` module, started."""
    if started := sys.modules.get("mpi4py.MPI"):
        return started
    # Open MPI aborts a lone process that has SLURM's variables but none of a process manager's.
    lone = launched_tasks() == 1 and not _has_process_manager()
    hidden = {name: os.environ.pop(name) for name in list(os.environ) if lone and name.startswith("SLURM_")}
    if lone:  # nor does it need a daemon, which is slow to start and fails where there is no network
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise DustError(
            "running on several ranks needs an MPI library, and mpi4py found none. Install one (on Debian: "
            "apt install openmpi-bin; on a cluster: module load openmpi), or run without the launcher."
        ) from error
    finally:
        os.environ.update(hidden)
    return MPI


def _has_process_manager() -> bool:
    return _stated(_TASK_RANKS) is not None


def _stated(names: Sequence[str]) -> int | None:
    """The number in the first of these variables that holds one."""
    values = (os.environ.get(name, "") for name in names)
    return next((int(value) for value in values if value.isdigit()), None)


def launched_tasks() -> int:
    """How many tasks a launcher started along with this process, at least; 1 without a launcher."""
    return _stated(_TASK_COUNTS) or 1 + (_stated(_TASK_RANKS) or 0)


def launched() -> "Team":
    """All the ranks that the launcher started, or this process alone if there is no launcher."""
    tasks, is_counted = launched_tasks(), _stated(_TASK_COUNTS) is not None
    if tasks == 1 and (is_counted or not _has_process_manager()):
        return ALONE
    if os.environ.get("SLURM_PROCID") == "0" and not _has_process_manager():
        # Said now, since MPI may abort with no word of the cure.
        warning = f"warning: srun started {tasks} tasks without PMI. If MPI fails, {_CURE}"
        print(warning, file=sys.stderr, flush=True)
    team = Team(load_mpi().COMM_WORLD)
    if team.size == 1 < tasks:
        raise DustError(
            f"the launcher started {'' if is_counted else 'at least '}{tasks} tasks, but MPI sees only one, "
            f"so each would do the whole job. The launcher and mpi4py's MPI library do not match: {_CURE}"
        )
    return team


def describe_failure(error: BaseException) -> tuple[str, int]:
    """The message and the exit status for an exception."""
    if isinstance(error, DustError):
        return f"dustmpi: {'' if isinstance(error, Stopped) else 'error: '}{error}", error.status
    if isinstance(error, KeyboardInterrupt):
        return "dustmpi: interrupted.", 130
    if isinstance(error, MemoryError):
        cure = "Ask for more memory or a smaller job; 'dustmpi plan' shows what a solve needs."
        return f"dustmpi: error: out of memory ({error or 'no details'}). {cure}", DustError.status
    if isinstance(error, OSError):
        return f"dustmpi: error: {error}", DustError.status
    if os.environ.get("DUSTMPI_DEBUG"):
        return "".join(traceback.format_exception(error)), 1
    cure = "This is a bug: please report it, with the traceback that DUSTMPI_DEBUG=1 prints."
    return f"dustmpi: internal error: {type(error).__name__}: {error}. {cure}", 1


class Team:
    """A communicator, or with `comm=None` one process that never starts MPI. Methods are collective."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.is_root = self.rank == 0

    def barrier(self) -> None:
        if self.size > 1:
            self.comm.Barrier()

    def sleeping_barrier(self) -> None:
        """A barrier for long waits, which sleeps where MPI would spin on a core that others need."""
        if self.size > 1:
            _wait(self.comm.Ibarrier(), float("inf"))

    def allgather(self, value: Result) -> list[Result]:
        """Each rank's small Python value, in rank order."""
        return self.comm.allgather(value) if self.size > 1 else [value]

    def any(self, condition: bool) -> bool:
        return any(self.allgather(condition))

    def offset(self, count: int) -> int:
        """The sum of the counts of the ranks before this one."""
        return sum(self.allgather(count)[: self.rank])

    def total(self, values: Any) -> Any:
        """The sum of a number, or of a small array, over the ranks. Every rank rounds it alike."""
        return np.sum(self.allgather(values), axis=0)

    def sum(self, values: Array) -> Array:
        """The elementwise sum over the ranks."""
        return self._reduce(values, "SUM")

    def max(self, values: Array) -> Array:
        """The elementwise maximum over the ranks."""
        return self._reduce(values, "MAX")

    def concatenate(self, rows: Array) -> Array:
        """Each rank's rows, joined in rank order."""
        if self.size == 1:
            return rows
        counts = self.allgather(len(rows))
        joined = np.empty((sum(counts), *rows.shape[1:]), rows.dtype)
        for rank, piece in enumerate(np.split(joined, np.cumsum(counts)[:-1])):
            if rank == self.rank:
                piece[...] = rows
            for message in _messages(piece):
                self.comm.Bcast(message, root=rank)
        return joined

    def exchange(self, rows: Array, starts: Array, stops: Array) -> Array:
        """Send `rows[starts[r]:stops[r]]` to each rank r. Gives the rows that arrive, in rank order."""
        if self.size == 1:
            return rows[starts[0] : stops[0]]
        rows, sent = np.ascontiguousarray(rows), np.subtract(stops, starts).tolist()
        counts = self.comm.alltoall(sent)
        arrived = np.empty((sum(counts), *rows.shape[1:]), rows.dtype)
        # Counted in whole rows, as bytes would overflow.
        row = load_mpi().BYTE.Create_contiguous(rows.itemsize * math.prod(rows.shape[1:])).Commit()
        self.comm.Alltoallv([rows, (sent, list(map(int, starts))), row], [arrived, counts, row])
        row.Free()
        return arrived

    def send(self, ranks: Array, rows: Array) -> Array:
        """Send each row to the rank that `ranks` names for it. Gives the rows that arrive, in rank order."""
        counts = np.bincount(ranks, minlength=self.size)
        return self.exchange(rows.take(self._order(ranks), axis=0), counts.cumsum() - counts, counts.cumsum())

    def ask(self, ranks: Array, questions: Array, answer: Callable[[Array], Array]) -> Array:
        """The answer to each row of `questions`, from the rank that `ranks` names for it.

        Every rank calls `answer` once, with all that it is asked, and gives a row for each row.
        """
        askers = self.send(ranks, np.full(len(ranks), self.rank))
        arrived = self.send(askers, answer(self.send(ranks, questions)))
        answers = np.empty_like(arrived)
        answers[self._order(ranks)] = arrived
        return answers

    def smallest(self, values: Array, count: int) -> float:
        """The largest of the `count` least values on all ranks. None is negative. Infinite if too few."""
        least = np.sort(np.partition(values, count - 1)[:count] if len(values) > count else values)
        if self.size == 1:
            return float(least[-1]) if len(least) == count else math.inf
        bits, low, high = least.view(np.int64), 0, int(np.float64(np.inf).view(np.int64))
        while low < high:  # such floats sort as their bits do
            middle = (low + high) // 2
            if self.sum(np.searchsorted(bits, [middle], "right"))[0] >= count:
                high = middle
            else:
                low = middle + 1
        return float(np.int64(low).view(np.float64))

    def together(self, action: Callable[[], Result]) -> Result:
        """This rank's result of an action that all take. If any fails, all raise the first one's error."""
        if self.size == 1:
            return action()
        failure = None
        try:
            result = action()
        except (DustError, OSError, MemoryError) as error:
            failure = error
        self.sleeping_barrier()
        for first in filter(None, self.allgather(failure)):
            raise first
        return result

    def local_slice(self, count: int) -> slice:
        """This rank's even share of `count` items. Not collective."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def on_root(self, action: Callable[[], Result]) -> Result:
        """Rank 0 does it alone; every rank gets the result, or raises the exception."""
        if self.size == 1:
            return action()
        return self._pickling().bcast(self.together(lambda: action() if self.is_root else None))

    @contextmanager
    def open_on_root(self, context: AbstractContextManager[Result]) -> Iterator[Result | None]:
        """Rank 0 enters and leaves a context, and the others get None. All share its errors."""
        with ExitStack() as stack:
            entered = []
            self.on_root(lambda: entered.append(stack.enter_context(context)))
            yield entered[0] if entered else None
            self.on_root(stack.close)

    def funnel(self, items: Iterator[Result]) -> Iterator[Result]:
        """On rank 0, the items of all the ranks, one at a time. The others must run it too, and get none."""
        if self.size == 1:
            yield from items
            return
        while self.any(bool(ready := self.together(lambda: list(islice(items, 1))))):
            if not self.is_root:
                self._pickling().send(ready, dest=0)
                continue
            yield from ready
            for rank in range(1, self.size):
                yield from self._pickling().recv(source=rank)

    @contextmanager
    def split(self, colour: int) -> Iterator["Team"]:
        """The ranks that give the same `colour`, as a team."""
        if self.size == 1:
            yield self
            return
        comm = self.comm.Split(colour, self.rank)
        yield Team(comm)
        comm.Free()  # collective, so not after an exception, which other ranks may not share

    def hosts(self) -> list[str]:
        """The name of each rank's host."""
        return self.allgather(socket.gethostname())

    @contextmanager
    def node(self) -> Iterator["Team"]:
        """The ranks that share memory with this one, as a team."""
        if self.size == 1:
            yield self
            return
        comm = self.comm.Split_type(load_mpi().COMM_TYPE_SHARED, self.rank)
        yield Team(comm)
        comm.Free()

    def shared_array(self, shape: Sequence[int]) -> tuple[Array, Callable[[], None]]:
        """A float64 array that all ranks of a `node` share, and the collective call that frees it."""
        if self.size == 1:
            return np.full(shape, 0.0), lambda: None  # unlike np.zeros, claims the memory now, in huge pages
        size = 8 * int(np.prod(shape)) if self.is_root else 0
        window = load_mpi().Win.Allocate_shared(size, 8, comm=self.comm)
        return np.ndarray(tuple(shape), np.float64, window.Shared_query(0)[0]), window.Free

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Make an exception on any rank end every rank.

        If all ranks fail, as they do on bad input, each raises as usual. A rank that fails alone would leave
        the others waiting for ever, so it prints its message and aborts them.
        """
        if self.size == 1:
            yield
            return
        roll_call = self.comm.Dup()
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            if not _wait(roll_call.Ibarrier(), _FAILURE_PATIENCE):
                message, status = describe_failure(error)
                print(f"{message} (rank {self.rank} on {socket.gethostname()})", file=sys.stderr, flush=True)
                time.sleep(_FORWARDING_SECONDS)
                self.comm.Abort(status)
                os._exit(status)  # MPICH's Abort may return before the launcher has killed this rank
            roll_call.Free()
            raise
        roll_call.Free()

    def _order(self, ranks: Array) -> Array:
        """NumPy sorts small integers fastest."""
        return np.argsort(ranks.astype(np.min_scalar_type(self.size)), kind="stable")

    def _pickling(self) -> Any:
        from mpi4py.util import pkl5  # pickles large arrays in pieces, and without a copy

        return pkl5.Intracomm(self.comm)

    def _reduce(self, values: Array, operation: str) -> Array:
        if self.size == 1:
            return values
        mpi, result = load_mpi(), np.array(values, order="C")
        for message in _messages(result):
            self.comm.Allreduce(mpi.IN_PLACE, message, op=getattr(mpi, operation))
        return result


ALONE = Team()


def _messages(array: Array) -> Iterator[Array]:
    flat, step = array.reshape(-1), _MESSAGE_BYTES // array.itemsize
    return (flat[start : start + step] for start in range(0, flat.size, step))


def _wait(request: Any, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True
