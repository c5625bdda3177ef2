"""The kinds of solver, by their names after --solver. A new kind is registered here."""

from dustmpi.solvers.direct.kind import DirectKind
from dustmpi.solvers.iterative.kind import IterativeKind
from dustmpi.solvers.protocol import SolverKind

SOLVER_KINDS: dict[str, SolverKind] = {kind.name: kind for kind in (DirectKind(), IterativeKind())}
