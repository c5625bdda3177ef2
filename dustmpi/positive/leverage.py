"""The leverage ℓ = ∂(½ ln det K) / ∂ ln d, which the mean of ln ρ lacks beside the best fit.

More dust at a node narrows the posterior around it, so less of the probability lies there than the best fit
suggests. Samples α have the covariance K⁻¹, so ℓ = diag(d Gᵀ K⁻¹ G d C) = ⟨w (C w)⟩, for w = d Gᵀ α.
"""

import numpy as np

from dustmpi.positive.linearised import LinearisedSystem
from dustmpi.units import Array


def leverage(system: LinearisedSystem, sample_weights: Array) -> Array:
    """From a block of α, and from the finest scale: the others would add little but noise. Collective."""
    weights = system.node_weights(sample_weights)
    return np.einsum("js,js->j", weights, system.covariance_of_scale(0, weights)) / weights.shape[1]
