"""Newton's step within bounds."""

import numpy as np
from numpy.typing import ArrayLike

from dustmpi.units import Array


def bounded_newton_step(slope: Array, curvature: Array, least: ArrayLike, most: ArrayLike) -> Array:
    """The x in a box that maximises slopeᵀx − ½ xᵀ curvature x. Clipping the free maximum would miss it."""
    from scipy.optimize import lsq_linear  # slow to import, and a solve without a fit has no need of it

    root = np.linalg.cholesky(curvature)
    return lsq_linear(root.T, np.linalg.solve(root, slope), (least, most), method="bvls").x
