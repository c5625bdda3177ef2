"""Leading eigenpairs by SLEPc: to deflate the iterative solver, and to say what the data constrain.

An eigenvalue of V^-½ K V^-½ is 1 plus a mode's squared signal-to-noise ratio, so Σ (1 − 1 / eigenvalue)
counts the constrained modes. Deflation pays only on hard data with many solves.
"""

from typing import Any

import numpy as np

from dustmpi.gaussian.iterative.operator import build_system
from dustmpi.gaussian.solver import Solver
from dustmpi.linalg.system import BlockFunction, System
from dustmpi.model.draws import unit_noise
from dustmpi.runtime.petsc import PetscScope, load_slepc
from dustmpi.units import Array

_TRACE_PROBES = 4


def slowest_modes(scope: PetscScope, system: System, preconditioner: BlockFunction, count: int) -> Array:
    """This rank's rows of the eigenvectors of M K with the largest eigenvalues."""

    def times(block: Array) -> Array:
        return preconditioner(system.times(block))

    return _leading(scope, "M K", len(system.noise), times, count, symmetric=False, rtol=0.03)[1]


def diagnose(solver: Solver, count: int) -> dict[str, Any]:
    """The spectrum of V^-½ K V^-½, whose eigenvalues are 1 + the squared signal-to-noise ratio of each mode.

    Collective.
    """
    problem = solver.problem
    stars = problem.shares.select(solver.rows)
    sigma = np.sqrt(stars.noise)[:, None]
    with PetscScope(problem.team) as scope:
        system, _ = build_system(scope, problem, solver.rows)

        def times(block: Array) -> Array:
            return system.times(block / sigma) / sigma

        eigenvalues, _ = _leading(scope, "whitened K", len(stars), times, count, symmetric=True, rtol=1e-6)
    # Σ (1 − 1/eigenvalue) over all modes is the trace of I − V K⁻¹, which random signs estimate (Hutchinson).
    probes = sigma * np.sign([unit_noise(0, probe, stars.row) for probe in range(_TRACE_PROBES)]).T
    constrained = len(stars) - np.sum(probes * solver.solve(probes)) / _TRACE_PROBES
    return {
        "eigenvalues": eigenvalues.tolist(),
        "condition_number": float(eigenvalues[0]),  # an upper bound, as no eigenvalue is below 1
        "constrained_modes": sum(problem.team.allgather(float(constrained))),
    }


def _leading(
    scope: PetscScope, name: str, rows: int, times: BlockFunction, count: int, rtol: float, symmetric: bool
) -> tuple[Array, Array]:
    """Up to `count` eigenvalues, largest first, and this rank's `rows` of their vectors."""
    slepc = load_slepc()
    matrix = scope.operator(name, rows, lambda vector: times(vector[:, None])[:, 0])
    count = min(count, matrix.getSize()[0])
    eps = scope.own(slepc.EPS().create(scope.comm))
    eps.setOperators(matrix)
    eps.setProblemType(slepc.EPS.ProblemType.HEP if symmetric else slepc.EPS.ProblemType.NHEP)
    eps.setWhichEigenpairs(slepc.EPS.Which.LARGEST_REAL)
    eps.setDimensions(count)
    eps.setTolerances(rtol)
    eps.setFromOptions()
    eps.solve()
    found = min(count, eps.getConverged())
    vector = scope.vector(rows, "eigenvector")
    values, vectors = np.empty(found), np.empty((rows, found))
    for i in range(found):
        values[i] = eps.getEigenpair(i, vector).real
        vectors[:, i] = vector.array_r
    return values, vectors
