"""G on several ranks. Each has the rays to its own stars, and borrows the nodes along them."""

from dustmpi.lattice.fan import Fan
from dustmpi.lattice.lattice import Lattice
from dustmpi.lattice.rays import Rays
from dustmpi.linalg.matrices import DistributedCsr
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array


def stored_integrals(scope: PetscScope, rays: Rays, lattice: Lattice) -> DistributedCsr:
    """G as PETSc's sparse matrix. `lattice` unites the nodes of all the ranks' rays. Collective."""
    shape, numbers = (len(rays.ends), len(lattice.keys)), lattice.numbers(rays.lattice.keys)
    return DistributedCsr(scope, "G", rays.matrix_in_pieces(), shape, rays.entries, numbers)


class MatrixFreeIntegrals:
    """Likewise, but the rays are traced, or the fan is swept, in each product."""

    def __init__(self, scope: PetscScope, rays: Rays | Fan, lattice: Lattice) -> None:
        self._rays = rays
        self._halo = lattice.borrow(scope, rays.lattice.keys)

    def times(self, block: Array) -> Array:
        return self._rays.integrate(self._halo.fetch(block))

    def transposed_times(self, block: Array) -> Array:
        return self._halo.add_up(self._rays.spread(block))
