"""Cut space into cores by recursive bisection, so that their subdomains cost about the same."""

import numpy as np

from dustmpi.domain.core import Core
from dustmpi.units import Array

_SHIFTS = np.array(sorted(np.linspace(-0.2, 0.2, 21), key=abs))  # quantiles to try, around the even split


def partition(xyz: Array, count: int, padding: float, core: Core | None = None) -> list[Core]:
    """`count` cores that tile `core`, by default all space, for stars at `xyz` or a fair sample of them."""
    core = core or Core()
    if count == 1:
        return [core]
    gap = core.distance_to(xyz)
    xyz, gap = xyz[gap <= padding], gap[gap <= padding]
    # Every cut passes through a star, or the point of the core nearest to one, so no subdomain is empty.
    inside = np.clip(xyz[gap == gap.min()], *core.corners())
    shares = count // 2, count - count // 2
    cuts = [_best_cut(np.sort(xyz[:, axis]), np.sort(inside[:, axis]), shares, padding) for axis in range(3)]
    # Where the padding swallows everything, all cuts cost the same, and the longest side is the one to cut.
    axis = min(range(3), key=lambda axis: (round(cuts[axis][0], 2), -np.ptp(inside[:, axis])))
    halves = core.halves(axis, cuts[axis][1])
    return [
        leaf
        for half, share in zip(halves, shares, strict=True)
        for leaf in partition(xyz, share, padding, half)
    ]


def _best_cut(padded: Array, inside: Array, shares: tuple[int, int], padding: float) -> tuple[float, float]:
    """The heavier side's load, and the position, of the best cut through these sorted coordinates."""
    even = shares[0] / sum(shares)
    positions = inside[((even + _SHIFTS) * (len(inside) - 1)).astype(int)]
    below = np.searchsorted(padded, positions + padding, "right") / len(padded)
    above = 1 - np.searchsorted(padded, positions - padding) / len(padded)
    # A side that will be cut again spreads its stars over more subdomains, though padding keeps some in each.
    load = np.maximum(below / np.sqrt(even), above / np.sqrt(1 - even)) + 0.1 * np.abs(_SHIFTS)
    return float(load.min()), float(positions[load.argmin()])
