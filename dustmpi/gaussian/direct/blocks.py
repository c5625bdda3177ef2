"""What the direct solvers share: blocks of K and of q, and prediction from them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import cast

import numpy as np

from dustmpi.errors import DustError
from dustmpi.gaussian.cells.protocol import Cells, Sightlines
from dustmpi.gaussian.direct.assembled import AssembledCovariance
from dustmpi.gaussian.solver import Problem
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

        def fill(these: Array, out: Array, diagonal: int) -> None:
            sightlines.with_sightlines(sightlines.along(xyz[these]), out, diagonal)

        yield fill
        return
    used = np.union1d(rows, columns)
    cells = cast(Cells, problem.sightlines_to(xyz[used]))  # the plan assembles only what has cells
    with AssembledCovariance(cells, np.searchsorted(used, columns)) as assembled:
        yield lambda these, out, diagonal: assembled.fill(np.searchsorted(used, these), out)


def covariances(sightlines: Sightlines, xyz: Array, q: Array, *, integrated: bool) -> Array:
    """Fill the rows q, (M, N), of the density at `xyz` or of its integral. Return its prior variances."""
    if not integrated:
        sightlines.with_points(xyz, q)
        return np.full(len(xyz), sightlines.kernel.variance)
    targets = sightlines.along(xyz)
    sightlines.with_sightlines(targets, q)
    return targets.variance()


def targets_at_once(stars: int) -> int:
    """Enough for BLAS to run at speed, and few enough for their rows of q to take little memory."""
    return min(max(_BLOCK_BYTES // (8 * max(stars, 1)), 512), 8192)


def target_runs(count: int, stars: int) -> list[slice]:
    """Even runs of `count` targets, to predict one at a time."""
    number = -(-count // targets_at_once(stars))
    return [slice(count * i // number, count * (i + 1) // number) for i in range(number)]


def not_positive_definite(problem: Problem) -> DustError:
    if problem.kernel.alpha > 1.9:
        return DustError(
            f"K is not positive definite. In three dimensions the kernel is not a valid covariance at "
            f"--alpha {problem.kernel.alpha:g}, and errors this small show it. Use --alpha 1.9 or less."
        )
    return DustError(
        "K is not positive definite to within rounding: the errors are tiny beside the prior's variance. "
        "Check the units of the errors and of --variance, or add an error floor such as --scatter 0.01."
    )
