"""Nested lattices, for fields that vary slowly. Level l has 2ˡ times the spacing of level 0."""

from collections.abc import Sequence

from dustmpi.lattice.lattice import Lattice
from dustmpi.linalg.matrices import block_product
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array


class Restriction:
    """A distributed lattice, the `lattices` of the levels around it, and Pᵀ onto them. Collective.

    P interpolates from one level to the next finer one.
    """

    def __init__(self, scope: PetscScope, lattice: Lattice, top: int) -> None:
        self.lattices = [lattice]
        self._steps = []
        for _ in range(top):
            around_own, interpolation = self.lattices[-1].coarser()
            self.lattices.append(around_own.united(lattice.team))
            self._steps.append((interpolation.T.tocsr(), self.lattices[-1].borrow(scope, around_own.keys)))

    def onto_levels(self, block: Array, top: int) -> list[Array]:
        """A block of weights on level 0, and on each level up to `top`."""
        blocks = [block]
        for transpose, halo in self._steps[:top]:
            blocks.append(halo.add_up(block_product(transpose, blocks[-1])))
        return blocks


class Prolongation:
    """This rank's nodes of some `level`, the `lattices` of the levels around them, and P from those."""

    def __init__(self, lattice: Lattice, level: int, top: int) -> None:
        self.level = level
        self.lattices = {level: lattice}
        self._interpolations = {}
        for finer in range(level, top):
            self.lattices[finer + 1], self._interpolations[finer] = self.lattices[finer].coarser()

    def summed(self, parts: Sequence[tuple[int, Array]]) -> Array:
        """The sum at the nodes of blocks on their own levels, which rise. The blocks are overwritten."""
        *waiting, (level, total) = parts
        while waiting or level > self.level:
            if waiting and waiting[-1][0] == level:
                total += waiting.pop()[1]
            else:
                level -= 1
                total = block_product(self._interpolations[level], total)
        return total
