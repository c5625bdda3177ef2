"""G and C on a distributed lattice, against one rank's. `test_lattice.py` runs this under mpirun."""

import numpy as np

from dustmpi.lattice.fan import Fan
from dustmpi.lattice.integrals import MatrixFreeIntegrals, stored_integrals
from dustmpi.lattice.nested import NestedLattice
from dustmpi.lattice.rays import Rays
from dustmpi.linalg.similarity import similarity_order
from dustmpi.model.kernel import Kernel
from dustmpi.model.lognormal import LognormalPrior
from dustmpi.positive.covariance import MultiscaleCovariance
from dustmpi.positive.prior import LatticePrior
from dustmpi.runtime.petsc import PetscScope
from dustmpi.runtime.ranks import ALONE, launched

team, random = launched(), np.random.default_rng(0)
xyz = random.uniform(-150, 150, (3000, 3))
xyz, weights = xyz[similarity_order(Kernel(30, 1), xyz)], random.normal(size=(3000, 5))
rows = team.local_slice(3000)

with team.failing_together(), PetscScope(team) as scope, PetscScope(ALONE) as lone_scope:
    for kind, integrals_of in (
        (Fan, MatrixFreeIntegrals),
        (Rays, MatrixFreeIntegrals),
        (Rays, stored_integrals),
    ):
        mine, alone = kind(xyz[rows], 10.0), kind(xyz, 10.0)
        lattice = mine.lattice.united(team)
        assert len(lattice) == len(alone.lattice) and 0.25 < len(lattice.keys) / len(lattice) < 0.42
        np.testing.assert_array_equal(lattice.keys, alone.lattice.keys[lattice.own])
        integrals, density = integrals_of(scope, mine, lattice), alone.spread(weights)
        np.testing.assert_allclose(
            integrals.transposed_times(weights[rows]), density[lattice.own], atol=1e-10
        )
        np.testing.assert_allclose(
            integrals.times(density[lattice.own]), alone.integrate(density)[rows], atol=1e-8
        )

    prior = LatticePrior(LognormalPrior((40, 80, 160), (0.5, 1.0, 2.0), 1e-3, 100), cell_size=None)
    wanted = [Rays(xyz[::10] / 2, 10.0).lattice.keys, Rays(xyz, 20.0).lattice.keys]
    shared, whole = (NestedLattice.around(10.0, wanted, its_team) for its_team in (team, ALONE))
    own, block = whole.serials(shared.level, shared.keys), random.normal(size=(len(whole), 16))
    np.testing.assert_array_equal(
        MultiscaleCovariance(scope, prior, shared).times(block[own]),
        MultiscaleCovariance(lone_scope, prior, whole).times(block)[own],
    )
print("equal")
