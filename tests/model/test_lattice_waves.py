"""A draw is one field, whether it is summed on a lattice or at single positions."""

import numpy as np
import plain
import pytest

from dustmpi.model.draws import Draw
from dustmpi.model.lattice_waves import RegularGrid


@pytest.mark.parametrize("shape", [(24, 21, 19), (1, 90, 80), (90, 2, 40), (70, 71, 1)])
def test_a_lattice_gives_the_values_of_single_positions(shape):
    random, draw = np.random.default_rng(0), Draw(plain.PRIOR.kernel, 0)
    xyz = np.indices(shape).reshape(3, -1).T * [10, 7.3, 25] + [-333, 1e4, 0.1]
    xyz = random.permutation(xyz)[200:]
    assert RegularGrid.holding(xyz).is_quicker_than(len(xyz))
    np.testing.assert_allclose(draw.density(xyz)[:200], draw.density(xyz[:200]), atol=1e-9 * plain.PRIOR.std)
    xyz[5, 1] += 1e-6
    assert RegularGrid.holding(xyz) is None
