"""The factors of vecchia.py, applied as a preconditioner."""

from typing import Any

import numpy as np

from dustmpi.runtime.compiled import compiled
from dustmpi.runtime.lanes import LANES, exactly, load, store, zeros
from dustmpi.runtime.petsc import PetscScope
from dustmpi.solvers.iterative.matrices import Halo
from dustmpi.solvers.iterative.operator import BlockFunction
from dustmpi.solvers.iterative.vecchia import Factors
from dustmpi.units import Array


class Preconditioner:
    """M ≈ K⁻¹, symmetric and positive definite. It takes over its `factors`. Collective."""

    def __init__(self, scope: PetscScope, factors: Factors) -> None:
        self._factors = factors
        own = len(factors.noise)
        used = np.zeros(sum(scope.team.allgather(own)), bool)
        for matrix in factors.whiten, factors.gradients:
            used[matrix.columns[matrix.columns >= 0]] = True
        for matrix in factors.whiten, factors.gradients:
            matrix.renumber(np.cumsum(used) - 1)
        self._halo = Halo(scope, own, np.flatnonzero(used))

    def times(self, block: Array) -> Array:
        """(LA)ᵀ LA + (I − BA)ᵀ V⁻¹ (I − BA), times a block."""
        factors, block = self._factors, np.ascontiguousarray(block)
        stars = factors.members, factors.stars
        widths = {first: block.shape[1] - first for first in range(0, block.shape[1], LANES)}
        panels = [(first, exactly(1) if width == 1 else width) for first, width in widths.items()]

        merged = np.empty((len(factors.noise), block.shape[1]), block.dtype)
        for panel in panels:
            _average(*stars, factors.noise, block, merged, *panel)
        nearby = self._halo.fetch(merged)
        whitened, gradients = factors.whiten.times(nearby), factors.gradients.times(nearby)

        out = np.empty_like(block)
        sums, moments = np.empty_like(merged), np.zeros_like(gradients)
        for panel in panels:
            predictions = factors.gradient_rows, merged, gradients
            _unpredicted(*stars, factors.trust, *predictions, block, out, sums, moments, *panel)
        back = np.zeros_like(nearby)
        factors.whiten.add_transposed_times(whitened, back)
        factors.gradients.add_transposed_times(moments, back)
        sums += self._halo.add_up(back)
        for panel in panels:
            _add_shares(*stars, factors.noise, sums, out, *panel)
        return out


# These loops take `width` columns of their blocks, from column `first` on.


@compiled
def _average(
    members: Array, stars: Array, noise: Array, block: Array, out: Array, first: int, width: Any
) -> None:
    """out = A block."""
    columns = block.shape[1]
    for k in range(len(noise)):
        total = zeros(block, width)
        for n in range(members[k], members[k + 1]):
            total += stars[np.uint64(n), 3] * load(block, n * columns + first, width)
        store(out, k * columns + first, width, noise[k] * total)


@compiled
def _add_shares(
    members: Array, stars: Array, noise: Array, block: Array, out: Array, first: int, width: Any
) -> None:
    """out += Aᵀ block."""
    columns = block.shape[1]
    for k in range(len(noise)):
        value = noise[k] * load(block, k * columns + first, width)
        for n in range(members[k], members[k + 1]):
            at = n * columns + first
            store(out, at, width, load(out, at, width) + stars[np.uint64(n), 3] * value)


@compiled
def _unpredicted(
    members: Array,
    stars: Array,
    trust: Array,
    rows: Array,
    merged: Array,
    gradients: Array,
    block: Array,
    out: Array,
    sums: Array,
    moments: Array,
    first: int,
    width: Any,
) -> None:
    """out = V⁻¹ (I − BA) block. For −Bᵀ out, also its negated sums, alone and times the stars' offsets."""
    columns = block.shape[1]
    for k in range(len(trust)):
        at, step = rows[k] * columns + first, LANES * columns
        centre = load(merged, k * columns + first, width)
        dx, dy, dz = (
            load(gradients, at, width),
            load(gradients, at + step, width),
            load(gradients, at + 2 * step, width),
        )
        total = by_x = by_y = by_z = zeros(block, width)
        for n in range(members[k], members[k + 1]):
            star = stars[np.uint64(n)]
            left = (
                load(block, n * columns + first, width) - centre - star[0] * dx - star[1] * dy - star[2] * dz
            )
            left = trust[k] * left * star[3]
            store(out, n * columns + first, width, left)
            total -= left
            by_x -= star[0] * left
            by_y -= star[1] * left
            by_z -= star[2] * left
        store(sums, k * columns + first, width, total)
        store(moments, at, width, by_x)
        store(moments, at + step, width, by_y)
        store(moments, at + 2 * step, width, by_z)


def deflated(
    scope: PetscScope, preconditioner: BlockFunction, vectors: Array, products: Array
) -> BlockFunction:
    """A preconditioner made exact on the span of some vectors, given this rank's rows of X and of KX.

    This is the balancing form, which stays positive definite however rough the eigenvectors are.
    """
    total = scope.team.sum
    inverse = np.linalg.pinv(total(vectors.T @ products), hermitian=True)

    def times(block: Array) -> Array:
        coarse = inverse @ total(vectors.T @ block)
        fine = preconditioner(block - products @ coarse)
        return fine + vectors @ (coarse - inverse @ total(products.T @ fine))

    return times
