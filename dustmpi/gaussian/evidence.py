"""The ln evidence of a model, with its slope and curvature along some changes to the model.

K is that of exact line integrals, so no cell size enters, and none can favour one λ over another.
"""

import math
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
from scipy.linalg import blas, lapack

from dustmpi.catalog import Catalog
from dustmpi.gaussian.blocks import Block
from dustmpi.gaussian.cells.continuous import ContinuousKind
from dustmpi.gaussian.model import GaussianModel
from dustmpi.model import Observations, Prior
from dustmpi.model.line_integrals import attenuation_covariance
from dustmpi.runtime import Team
from dustmpi.runtime.compiled import thread_count, using_threads
from dustmpi.units import Array, distance_of


def evidence(
    catalog: Catalog,
    blocks: Sequence[Block],
    team: Team,
    model: GaussianModel,
    nudged: Sequence[GaussianModel] = (),
) -> Array:
    """Sum over the blocks, in an order that does not depend on the ranks. Collective.

    For P `nudged` models the result is (1 + P, 1 + P): the ln evidence at [0, 0], its first-order changes on
    the way to each of them in the rest of row 0, and the average information between those ways in [1:, 1:].
    Where K cannot be factored, the ln evidence is −∞.
    """
    mine = blocks[team.rank :: team.size]
    stars = catalog.select(np.concatenate([np.empty(0, int), *(block.stars for block in mine)]))
    observed = [_resolvable(each, stars) for each in (model, *nudged)]
    scales = np.array(
        [
            each.likelihood.systematics.of(stars.origin).scale * np.ones(len(stars))
            for each in (model, *nudged)
        ]
    )
    edges, priors = np.cumsum([0, *(len(block.stars) for block in mine)]), [each.prior for each in nudged]
    terms = np.zeros((len(blocks), len(observed), len(observed)))

    # Threads only slow small blocks.
    with using_threads(1) if len(blocks) > 1 and thread_count() > 1 else nullcontext():
        for number, block in enumerate(mine):
            rows = slice(edges[number], edges[number + 1])
            seen = [each.select(rows) for each in observed]
            terms[team.rank + team.size * number] = _block(
                model.prior, priors, seen, scales[:, rows], block.given
            )
    team.sleeping_barrier()
    return team.sum(terms).sum(axis=0)


def _resolvable(model: GaussianModel, stars: Catalog) -> Observations:
    """With the same floor on the noise as a solve on continuous sightlines has."""
    seen = model.observe(stars)
    floor = ContinuousKind(0).noise_floor(model.prior.kernel, distance_of(seen.xyz))
    return replace(seen, noise=np.maximum(seen.noise, floor))


def _block(
    prior: Prior, nudged: Sequence[Prior], seen: Sequence[Observations], scales: Array, given: int
) -> Array:
    """With K = LLᵀ, the rows of L⁻¹ past the `given` stars whiten the others' residuals, given those.

    Each model has `seen` the stars with its own `scales` for their catalogues taken out.
    """
    stars, terms = seen[0], np.zeros((len(seen), len(seen)))
    signal = _signal(prior, stars.xyz)
    matrix = signal.copy(order="F") if nudged else signal
    matrix[np.diag_indices(len(stars))] += stars.noise
    lower, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
    if failed:
        terms[0, 0] = -math.inf
        return terms
    white = blas.dtrsv(lower, stars.residual, lower=True)
    own = white[given:]
    terms[0, 0] = -(own @ own + len(own) * math.log(2 * math.pi)) / 2 - np.log(lower.diagonal()[given:]).sum()
    terms[0, 0] -= np.log(scales[0, given:]).sum()
    if not nudged:
        return terms

    whiten = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
    is_own = np.arange(len(stars)) >= given
    weights = blas.dgemm(1.0, whiten, np.column_stack([white * ~is_own, white * is_own]), trans_a=True)
    whiten[:given] = 0
    precision = lapack.dlauum(whiten, lower=True)[0]  # its lower triangle

    def effect(change: Array) -> tuple[Array, float]:
        """A symmetric matrix times the weights, and the trace of its product with the precision."""
        trace = (
            2 * blas.ddot(precision.ravel("F"), change.ravel("F")) - precision.diagonal() @ change.diagonal()
        )
        return blas.dgemm(1.0, change, weights), trace

    (product, trace), moves = effect(signal), []
    for number, (other, moved) in enumerate(zip(nudged, seen[1:], strict=True), 1):
        if ((ratio := scales[number] / scales[0]) != 1).any():
            new_product, new_trace = effect(np.asfortranarray(signal * np.outer(ratio, ratio)))
        elif replace(other, variance=prior.variance, mean=prior.mean) == prior:
            gain = other.variance / prior.variance
            new_product, new_trace = gain * product, gain * trace
        else:
            new_product, new_trace = effect(_signal(other, stars.xyz))
        noise = ratio**2 * moved.noise - stars.noise
        pull = new_product - product + noise[:, None] * weights
        pull[:, 0] -= ratio * moved.residual - stars.residual
        shift, stretch = blas.dgemm(1.0, whiten, pull)[given:].T  # of the prediction, and of its variance
        terms[0, number] = (
            own @ (shift + stretch / 2) - (new_trace - trace + precision.diagonal() @ noise) / 2
        )
        moves.append(np.concatenate([shift, stretch / math.sqrt(2)]))
    terms[1:, 1:] = np.einsum("in,jn->ij", moves, moves)
    return terms


def _signal(prior: Prior, xyz: Array) -> Array:
    """G C Gᵀ, in Fortran's order."""
    return attenuation_covariance(prior.kernel, xyz).T
