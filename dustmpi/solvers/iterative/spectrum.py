"""Leading eigenpairs by SLEPc: to deflate the iterative solver, and to say what the data constrain."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dustmpi.model.draws import unit_noise
from dustmpi.runtime.petsc import PetscScope, load_slepc
from dustmpi.solvers.iterative.preconditioner import Preconditioner
from dustmpi.units import Array

_TRACE_PROBES = 4


def deflate(scope: PetscScope, system: Any, preconditioner: Preconditioner, count: int) -> None:
    """Take the largest eigenvalues of M K out of the iteration."""
    between = scope.own(system.createVecLeft())

    def apply(x: Any, y: Any) -> None:
        system.mult(x, between)
        preconditioner.apply(None, between, y)

    _, vectors = _leading(scope, system, apply, count, symmetric=False, tolerance=0.03)
    products, vector = np.empty_like(vectors), scope.own(system.createVecRight())
    for column in range(vectors.shape[1]):
        vector.array[:] = vectors[:, column]
        system.mult(vector, between)
        products[:, column] = between.array_r
    preconditioner.deflate(vectors, products)


def diagnose(
    scope: PetscScope,
    system: Any,
    noise: Array,
    rows: Array,
    solve: Callable[[Array, str], Array],
    count: int,
) -> dict[str, Any]:
    """The spectrum of V^-½ K V^-½, whose eigenvalues are 1 + the squared signal-to-noise ratio of each mode.

    `noise` and `rows` are those of this rank's stars, and `solve` gives its rows of K⁻¹b.
    """
    scaled, sigma = scope.own(system.createVecRight()), np.sqrt(noise)

    def apply(x: Any, y: Any) -> None:
        scaled.array[:] = x.array_r / sigma
        system.mult(scaled, y)
        y.array[:] /= sigma

    eigenvalues, _ = _leading(scope, system, apply, count, symmetric=True, tolerance=1e-6)
    # Σ (1 − 1/eigenvalue) over all modes is the trace of I − V K⁻¹, which random signs estimate (Hutchinson).
    constrained = 0.0
    for probe in range(_TRACE_PROBES):
        vector = sigma * np.sign(unit_noise(0, probe, rows))
        constrained += (len(vector) - vector @ solve(vector, f"trace-{probe}")) / _TRACE_PROBES
    return {
        "eigenvalues": eigenvalues.tolist(),
        "condition_number": float(eigenvalues[0]),  # an upper bound, as no eigenvalue is below 1
        "constrained_modes": sum(scope.team.allgather(constrained)),
    }


def _leading(
    scope: PetscScope,
    like: Any,
    apply: Callable[[Any, Any], None],
    count: int,
    *,
    symmetric: bool,
    tolerance: float,
) -> tuple[Array, Array]:
    """Up to `count` eigenvalues, largest first, and this rank's rows of their vectors."""
    slepc, count = load_slepc(), min(count, like.getSize()[0])
    eps = scope.own(slepc.EPS().create(scope.comm))
    eps.setOperators(scope.operator(like.getLocalSize()[0], apply))
    eps.setProblemType(slepc.EPS.ProblemType.HEP if symmetric else slepc.EPS.ProblemType.NHEP)
    eps.setWhichEigenpairs(slepc.EPS.Which.LARGEST_REAL)
    eps.setDimensions(count)
    eps.setTolerances(tolerance)
    eps.setFromOptions()
    eps.solve()
    found, vector = min(count, eps.getConverged()), scope.own(like.createVecRight())
    values, vectors = np.empty(found), np.empty((vector.getLocalSize(), found))
    for i in range(found):
        values[i] = eps.getEigenpair(i, vector).real
        vectors[:, i] = vector.array_r
    return values, vectors
