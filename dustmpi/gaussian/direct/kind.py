"""The direct solver as the planner sees it: its cost, and the ways for ranks to hold K."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace

from dustmpi.errors import DustError
from dustmpi.gaussian.cells.continuous import ContinuousKind
from dustmpi.gaussian.cells.protocol import CellKind
from dustmpi.gaussian.cells.sightline import SightlineKind
from dustmpi.gaussian.direct.blocks import targets_at_once
from dustmpi.gaussian.direct.dense import DenseSolver
from dustmpi.gaussian.direct.scalapack import ScalapackSolver, fewest_ranks
from dustmpi.gaussian.solver import Problem, ProblemSize, Solver, SolverKind
from dustmpi.planning import Estimate, Layout, Workload
from dustmpi.runtime import ALONE, Machine, petsc, rates

_SCALAPACK_SLOWDOWN = 3.0  # beside LAPACK
_SCALAPACK_BLOCKS = 7  # copies of a block of q, on its way into ScaLAPACK's layout and back
_BLOCKS_OF_Q = 2  # the block, and a copy of its rows that are not zero
_USABLE_SHARED_MEMORY = 0.9  # of what is free


class DirectKind(SolverKind):
    name = "direct"
    exact = True
    needs_petsc = False
    default_cells = ContinuousKind, SightlineKind
    most_stars = 31_622  # K takes 8 GB
    threaded_share = 0.95

    def accepts(self, cells: type[CellKind]) -> bool:
        return True

    def estimate(self, size: ProblemSize, workload: Workload, *, assembled: bool) -> Estimate:
        stars = size.stars
        cells = size.cell_cost
        std = workload.std * stars**2 * rates.FLOP
        from_q = stars * rates.DENSE_ENTRY + std
        target = cells.density_seconds(size.target_sample) + from_q + workload.samples * rates.DRAW_AT_POINT
        if size.rays:
            target += size.ray_share * (cells.extinction_seconds(size.ray_sample, workload.samples) + from_q)
        factor = stars**3 / 3 * rates.FLOP
        set_up = cells.build_seconds(assembled=assembled) + factor + workload.samples * cells.draw_seconds()
        block_of_q = rates.FLOAT_BYTES * stars * min(size.targets, targets_at_once(stars))
        # The data, the weights and a copy of each, for the mean and for every sample.
        columns = 4 * rates.FLOAT_BYTES * stars * (1 + workload.samples)
        return Estimate(
            cells=cells.cells,
            pairs=cells.pairs if assembled else 0.0,
            seconds=set_up + size.targets * target,
            target_seconds=target,
            dense_seconds=factor + (size.targets + size.rays) * std,
            private_bytes=cells.build_bytes(assembled=assembled) + columns,
            block_bytes=block_of_q,
            divided_bytes=rates.FLOAT_BYTES * stars**2,
        )

    def least_seconds_when_split(self, stars: int, neighbours: float) -> float:
        """However space is cut, each star is factored with its neighbours, and with several times more."""
        return 2 * stars * neighbours**2 * rates.FLOP

    def layouts(self, cost: Estimate, ranks: int, machine: Machine, factorization: str) -> list[Layout]:
        def bytes_among(holders: int) -> float:
            return cost.private_bytes + _BLOCKS_OF_Q * cost.block_bytes + cost.divided_bytes / holders

        slow = cost.seconds + (_SCALAPACK_SLOWDOWN - 1) * cost.dense_seconds
        divided = cost.divided_bytes + _SCALAPACK_BLOCKS * cost.block_bytes
        each = rates.PETSC_BYTES + cost.private_bytes + divided / ranks
        spread = Layout("scalapack", slow, each, "K is spread by ScaLAPACK")
        if ranks < (fewest := fewest_ranks(math.sqrt(cost.divided_bytes / rates.FLOAT_BYTES))):
            spread = replace(spread, bytes=math.inf)
        if factorization == "scalapack":
            petsc.require()
            if machine.ranks < fewest:
                raise DustError(
                    "ScaLAPACK can index under 2³¹ entries of K on each rank, so this K needs at least "
                    f"{fewest} ranks. Use that many, or more --subdomains, or --solver iterative."
                )
            return [spread]
        layouts = []
        if ranks > 1 and cost.divided_bytes < _USABLE_SHARED_MEMORY * machine.shared_memory:
            layouts.append(Layout("shared", cost.seconds, bytes_among(min(ranks, machine.ranks_per_node))))
        # With a K each, the ranks all build and factor it, and share only the predictions.
        layouts.append(Layout("private", cost.seconds * math.sqrt(ranks), bytes_among(1)))
        if ranks > 1 and factorization == "auto" and petsc.installed():
            layouts.append(spread)
        return layouts

    @contextmanager
    def open(self, problem: Problem, layout: Layout) -> Iterator[Solver]:
        stars = problem.stars  # K dwarfs them, so every rank has them all
        if layout.name == "scalapack":
            with petsc.PetscScope(problem.team) as scope:
                yield ScalapackSolver(problem, scope)
            return
        with problem.team.node() if layout.name == "shared" else nullcontext(ALONE) as node:
            matrix, free = node.shared_array((len(stars),) * 2)
            yield DenseSolver(problem, node, matrix)
            free()
