"""What the direct solvers share: blocks of K and of q, and prediction from them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from dustmpi.cells.protocol import Sightlines
from dustmpi.errors import DustError
from dustmpi.model.line_integrals import JITTER
from dustmpi.solvers.direct.assembled import AssembledCovariance
from dustmpi.solvers.protocol import CELLS, Problem
from dustmpi.units import Array

# Called with some stars' indices, `out`, and the diagonal of `Sightlines.with_sightlines`.
RowFiller = Callable[[Array, Array, int], None]

_BLOCK_BYTES = 2**27


@contextmanager
def signal_rows(problem: Problem, columns: Array, rows: Array) -> Iterator[RowFiller]:
    """The way to fill some `rows` of G C_J Gᵀ in some `columns`: fused, or from assembled PETSc matrices."""
    xyz = problem.stars.xyz
    if not problem.assembled:
        sightlines = problem.sightlines_to(xyz[columns])
        yield lambda these, out, diagonal: sightlines.with_sightlines(
            sightlines.along(xyz[these]), out, diagonal
        )
        return
    used = np.union1d(rows, columns)
    with AssembledCovariance(problem.cells_to(xyz[used]), np.searchsorted(used, columns)) as assembled:
        yield lambda these, out, diagonal: assembled.fill(np.searchsorted(used, these), out)


def noise_of(problem: Problem) -> Array:
    """What K's diagonal adds to the signal's: V, and without cells a margin for the table's error."""
    if problem.cells in CELLS:
        return problem.stars.noise
    return problem.stars.noise + JITTER * problem.sightlines_to(problem.stars.xyz).variance()


def covariances(sightlines: Sightlines, xyz: Array, *, integrated: bool) -> tuple[Array, Array]:
    """The rows q, (M, N), and the prior variances, of the density at `xyz` or of its integral to there."""
    q = np.empty((len(xyz), len(sightlines.ends)))
    if not integrated:
        sightlines.with_points(xyz, q)
        return q, np.full(len(xyz), sightlines.prior.variance)
    targets = sightlines.along(xyz)
    sightlines.with_sightlines(targets, q)
    return q, targets.variance()


def blocks(count: int, stars: int) -> list[slice]:
    """Even blocks of `count` points: wide enough for BLAS to run at speed, small enough for memory."""
    number = -(-count // min(max(_BLOCK_BYTES // (8 * stars), 512), 8192))
    return [slice(count * i // number, count * (i + 1) // number) for i in range(number)]


def not_positive_definite(problem: Problem) -> DustError:
    if problem.prior.alpha > 1.9:
        return DustError(
            f"K is not positive definite. In three dimensions the kernel is not a valid covariance at "
            f"--alpha {problem.prior.alpha:g}, and errors this small show it. Use --alpha 1.9 or less."
        )
    return DustError(
        "K is not positive definite to within rounding: the errors are tiny beside the prior's variance. "
        "Check the units of the errors and of --variance, or add an error floor such as --scatter 0.01."
    )
