"""The factors of vecchia.py, applied as a preconditioner."""

from typing import Any

import numpy as np

from dustmpi.gaussian.iterative.vecchia import Factors
from dustmpi.linalg.halo import Halo
from dustmpi.linalg.system import BlockFunction
from dustmpi.runtime.compiled import compiled
from dustmpi.runtime.lanes import LANES, exactly, load, store, zeros
from dustmpi.runtime.petsc import PetscScope
from dustmpi.units import Array

Merged = tuple[Array, Array, Array]  # the `members`, `stars` and `noise` of the factors
Panel = tuple[int, Any]  # the columns of its blocks that a kernel takes: the first, and how many


class Preconditioner:
    """M ≈ K⁻¹, symmetric and positive definite. It takes over its `factors`. Collective."""

    def __init__(self, scope: PetscScope, factors: Factors) -> None:
        self._factors = factors
        own = len(factors.noise)
        used = np.zeros(sum(scope.team.allgather(own)), bool)
        for matrix in factors.whiten, factors.slopes:
            used[matrix.columns[matrix.columns >= 0]] = True
        for matrix in factors.whiten, factors.slopes:
            matrix.renumber(np.cumsum(used) - 1)
        self._halo = Halo(scope, own, np.flatnonzero(used))

    def times(self, block: Array) -> Array:
        factors, block = self._factors, np.ascontiguousarray(block)
        merged = factors.members, factors.stars, factors.noise
        widths = {first: block.shape[1] - first for first in range(0, block.shape[1], LANES)}
        panels = [(first, exactly(1) if width == 1 else width) for first, width in widths.items()]

        # Each pseudo-star's mean and three slopes; and the same of the result, times its weight.
        fitted, forces = np.empty((2, 4, len(factors.noise), block.shape[1]), block.dtype)
        out = np.empty_like(block)
        for panel in panels:
            _split(merged, factors.trust, block, fitted, forces, out, panel)

        nearby = self._halo.fetch(fitted[0])
        whitened, predicted = factors.whiten.times(nearby), factors.slopes.times(nearby)
        missed = np.zeros_like(predicted)
        for panel in panels:
            _weigh_slopes(
                factors.slope_rows, factors.slope_precision, fitted, predicted, forces, missed, panel
            )
        back = np.zeros_like(nearby)
        factors.whiten.add_transposed_times(whitened, back)
        factors.slopes.add_transposed_times(missed, back)
        forces[0] += self._halo.add_up(back)

        for panel in panels:
            _join(merged, forces, out, panel)
        return out


@compiled
def _split(
    merged: Merged, trust: Array, block: Array, fitted: Array, forces: Array, out: Array, panel: Panel
) -> None:
    """Fit a plane to each pseudo-star's members, and set `out` to the weighted rest.

    Rounding leaves a little of a plane in that. `forces` gets what takes it out again.
    """
    (members, stars, noise), (first, width) = merged, panel
    columns, step = block.shape[1], len(noise) * block.shape[1]
    for k in range(len(noise)):
        mean = dx = dy = dz = zeros(block, width)
        for n in range(members[k], members[k + 1]):
            star = stars[np.uint64(n)]
            value = star[3] * load(block, n * columns + first, width)
            mean, dx, dy, dz = mean + value, dx + star[0] * value, dy + star[1] * value, dz + star[2] * value
        mean, dx, dy, dz = noise[k] * mean, noise[k] * dx, noise[k] * dy, noise[k] * dz
        total = by_x = by_y = by_z = zeros(block, width)
        for n in range(members[k], members[k + 1]):
            star = stars[np.uint64(n)]
            rest = load(block, n * columns + first, width) - mean - star[0] * dx - star[1] * dy - star[2] * dz
            rest = trust[k] * rest * star[3]
            store(out, n * columns + first, width, rest)
            total -= rest
            by_x -= star[0] * rest
            by_y -= star[1] * rest
            by_z -= star[2] * rest
        at = k * columns + first
        for term, (value, force) in enumerate(((mean, total), (dx, by_x), (dy, by_y), (dz, by_z))):
            store(fitted, at + term * step, width, value)
            store(forces, at + term * step, width, force)


@compiled
def _weigh_slopes(
    rows: Array, precision: Array, fitted: Array, predicted: Array, forces: Array, missed: Array, panel: Panel
) -> None:
    """Add the weighted error of each slope's prediction to its force, and set `missed` to its opposite."""
    columns, (first, width) = fitted.shape[2], panel
    for axis in range(3):
        for k in range(len(rows)):
            at = ((1 + axis) * len(rows) + k) * columns + first
            row = (rows[k] + axis * LANES) * columns + first
            error = precision[k, axis] * (load(predicted, row, width) - load(fitted, at, width))
            store(missed, row, width, error)
            store(forces, at, width, load(forces, at, width) - error)


@compiled
def _join(merged: Merged, forces: Array, out: Array, panel: Panel) -> None:
    """Share each pseudo-star's forces among its members: the transpose of fitting the plane."""
    (members, stars, noise), (first, width) = merged, panel
    columns, step = out.shape[1], len(noise) * out.shape[1]
    for k in range(len(noise)):
        at = k * columns + first
        mean, dx = noise[k] * load(forces, at, width), noise[k] * load(forces, at + step, width)
        dy, dz = noise[k] * load(forces, at + 2 * step, width), noise[k] * load(forces, at + 3 * step, width)
        for n in range(members[k], members[k + 1]):
            star, at = stars[np.uint64(n)], n * columns + first
            share = star[3] * (mean + star[0] * dx + star[1] * dy + star[2] * dz)
            store(out, at, width, load(out, at, width) + share)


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
