"""The kinds of solver, by their names after --solver. A new kind is registered here."""

from dustmpi.gaussian.direct.kind import DirectKind
from dustmpi.gaussian.iterative.kind import IterativeKind
from dustmpi.gaussian.solver import SolverKind

SOLVER_KINDS: dict[str, SolverKind] = {kind.name: kind for kind in (DirectKind(), IterativeKind())}
