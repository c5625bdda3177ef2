"""What a map says at some positions: its values in each mode, their total error, and a flag for each.

The total error is std² + ⟨(A(r′) − A(r))²⟩, over the row's possible distances r′. Their error is normal in
what the table gives: a distance, a parallax or a modulus.
"""

import logging
from collections import defaultdict
from enum import IntFlag
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from dustmpi.catalog.points import DistanceErrors
from dustmpi.errors import DustError
from dustmpi.maps.distributions import LogNormal, standard_scores
from dustmpi.maps.footprint import grey_from
from dustmpi.maps.node_fields import Fields
from dustmpi.maps.sources import FieldSource
from dustmpi.units import Array, distance_of

if TYPE_CHECKING:
    from dustmpi.maps.dustmap import DustMap

log = logging.getLogger(__name__)

BEYOND = "nan", "hold"  # what an extinction is past the map's edge

_SCORES = np.linspace(-3, 3, 13)  # the standard scores of the distances that a row might truly have
_CHANCES = np.exp(-(_SCORES**2) / 2) / np.exp(-(_SCORES**2) / 2).sum()
_ROWS_AT_ONCE = 2**19


class Flag(IntFlag):
    """Why an answer is in doubt. A flag is the sum of those that apply, and 0 if none does."""

    OUTSIDE = 1  # the position is outside the map, or missing
    BEYOND_TRUSTED = 2  # it is farther than the map's stars reach in its direction
    PRIOR_DOMINATES = 4  # the data do not inform the density there
    UNPLACED = 8  # the stars cannot tell on which side of it a cloud lies
    BEYOND_LAW = 16  # its colour or its extinction is outside the range of Gaia's extinction law


def holds_edge(beyond: str) -> bool:
    if beyond not in BEYOND:
        raise DustError(f"beyond must be one of {', '.join(BEYOND)}; not {beyond!r}.")
    return beyond == "hold"


class Answers:
    """At (M, 3) positions in pc. What one field's walk through the map finds is kept for the next."""

    def __init__(self, dust: "DustMap", xyz: Array, beyond: str = "nan") -> None:
        self._dust, self._sources = dust, dust.sources
        self.xyz = self._ends = xyz  # the latter are where the extinctions are taken
        self._found: Fields = {}
        self._known: dict[bool, Fields] = defaultdict(dict)  # what the levels found on the way, at each
        if holds_edge(beyond):
            self._ends, outside = xyz.copy(), self._has_position & ~self._inside
            self._ends[outside] *= self._share_within(xyz[outside]).clip(max=1)[:, None]

    def mode(
        self, mode: str, integrated: bool = False, seed: int | None = None, pct: ArrayLike | None = None
    ) -> Array:
        """As `DustMap.query` gives it."""
        dust, distribution = self._dust, self._dust.distribution
        if lacking := dust.lacks(mode, integrated):
            raise DustError(lacking)
        if pct is not None and mode != "percentile":
            raise DustError(f"pct does nothing in mode {mode!r}. Add mode='percentile'.")
        fields, random = distribution.modes[mode][bool(integrated)], np.random.default_rng(seed)
        if mode == "random_sample":
            return self.field(fields[0], int(random.integers(dust.sample_count)))
        if mode == "random_sample_per_pix":
            count = len(self.xyz)
            return self.field(fields[0])[np.arange(count), random.integers(dust.sample_count, size=count)]
        if mode == "best" and isinstance(distribution, LogNormal):
            if not dust.lacks("percentile", integrated):
                return distribution.peak(*self._middle_and_spread(integrated), integrated=integrated)
            log.warning("%s holds no errors, so its best density is taken to be the median.", dust.path)
        if len(fields) == 1:
            return self.field(fields[0])
        z = standard_scores(pct if mode == "percentile" else 50)
        middle, spread = self._middle_and_spread(integrated)
        return distribution.quantiles(middle, spread, z, integrated=integrated)

    def field(self, field: str, sample: int | None = None) -> Array:
        """One that is named as in the file, with a warning if the map cannot give it well."""
        dust, sources = self._dust, self._sources
        xyz = self._where(field)
        shares = sources.assign(field, xyz)
        unanswered = ~np.any(list(shares.values()), axis=0)
        if not sources.interpolates and len(xyz) and unanswered.all():
            raise DustError(
                f"{dust.path} has no grid, and none of these positions is one of its points. "
                "Solve again with --voxel PC, or with these positions as --points."
            )
        warn_of_doubts(dust, field, shares)
        if sources.grid is not None and sources.grid not in shares and unanswered.any():
            _warn_of_gaps(dust, field, sources.grid.contains(xyz) & unanswered)
        return (
            self._quietly(field, shares) if sample is None else sources.evaluate(field, xyz, shares, sample)
        )

    def total_std(self, errors: DistanceErrors | None) -> Array:
        """The extinction's error if the distances r have these: σ² + ⟨(A(r′) − A(r))²⟩, over the true r′.

        The extinction is level beyond the map's edge. It is NaN where a row's error is missing.
        """
        std = self.mode("std", integrated=True)
        if errors is None:
            return std
        extinction, added = self.field("extinction"), np.where(errors.relative == 0, 0.0, np.nan)
        usable = np.flatnonzero((errors.relative > 0) & np.isfinite(extinction))
        for rows in np.array_split(usable, 1 + len(usable) // _ROWS_AT_ONCE):
            xyz = self.xyz.take(rows, axis=0)
            shares = np.minimum(errors.shares(rows, _SCORES), self._share_within(xyz)[:, None])
            misses = self._sources.extinction_at_stops(xyz, shares) - extinction[rows, None]
            is_given = np.isfinite(misses)  # not so in front of a box that lacks the Sun, or beside a point
            chance = is_given @ _CHANCES
            added[rows] = np.where(is_given, misses**2, 0) @ _CHANCES / np.where(chance > 0.5, chance, np.nan)
        return np.sqrt(std**2 + added)

    @cached_property
    def flags(self) -> Array:
        """Each position's sum of `Flag`s."""
        if not self._sources.gives("placed"):
            return self.flags_of_position
        is_unplaced = (self._quietly("placed") == 0) & self._inside
        return self.flags_of_position | np.int16(Flag.UNPLACED) * is_unplaced

    @cached_property
    def flags_of_position(self) -> Array:
        """Those that need no walk along the sightline."""
        dust = self._dust
        found = {Flag.OUTSIDE: ~self._inside, Flag.PRIOR_DOMINATES: grey_from(dust, self._quietly)}
        if dust.trust is not None:
            trusted = np.full(len(self.xyz), np.nan)
            if self._sources.levels:
                trusted[:] = self._quietly("trusted_distance")
            rest = np.isnan(trusted) & self._has_position
            trusted[rest] = dust.trust.toward(self.xyz[rest])
            found[Flag.BEYOND_TRUSTED] = distance_of(self.xyz) > trusted
        return np.sum([np.int16(flag) * rows for flag, rows in found.items()], axis=0, dtype=np.int16)

    def dustmaps_flags(self) -> Array:
        """A structured array with the fields of the dustmaps package's Bayestar maps, and the `flag`."""
        named: Any = np.empty(
            len(self.xyz), [("converged", bool), ("reliable_dist", bool), ("flag", np.int16)]
        )
        named["converged"] = self.flags & (Flag.OUTSIDE | Flag.UNPLACED) == 0
        named["reliable_dist"] = self.flags & (Flag.OUTSIDE | Flag.BEYOND_TRUSTED) == 0
        named["flag"] = self.flags
        return named

    @cached_property
    def _has_position(self) -> Array:
        return np.isfinite(distance_of(self.xyz))

    @cached_property
    def _inside(self) -> Array:
        return self._sources.contains(self.xyz)

    def _middle_and_spread(self, integrated: bool) -> tuple[Array, Array]:
        middle, spread = self._dust.distribution.modes["percentile"][bool(integrated)]
        spreads = self.field(spread)  # first, as its walk finds both
        return self.field(middle), spreads

    def _where(self, field: str) -> Array:
        return self._ends if field.startswith("extinction") or field == "placed" else self.xyz

    def _quietly(self, field: str, shares: dict[FieldSource, Array] | None = None) -> Array:
        """With no warning. Each field is worked out once, whatever its sources."""
        if field not in self._found:
            xyz = self._where(field)
            shares, known = shares or self._sources.assign(field, xyz), self._known[xyz is self.xyz]
            self._found[field] = self._sources.evaluate(field, xyz, shares, None, known)
        return self._found[field]

    def _share_within(self, xyz: Array) -> Array:
        """Where the map ends toward each position, as a share of its distance; infinite if unknown."""
        distance = distance_of(xyz).clip(1e-30)
        reach = self._sources.reach(xyz / distance[:, None], "extinction")
        return np.where(reach > 0, reach / distance, np.inf)


def warn_of_doubts(dust: "DustMap", field: str, shares: dict[FieldSource, Array]) -> None:
    """Once for each source that has a share, if it cannot answer to within the map's errors."""
    dust.log_warnings()
    mean = "extinction" if field.startswith("extinction") else "mean"
    for source, share in shares.items():
        if share.any() and dust.is_news(source.title, mean) and (doubt := dust.accuracy.doubt(source, mean)):
            where = "" if share.all() else f" at {share.sum():,} of {len(share):,} positions"
            log.warning("%s cannot answer to within its errors%s: %s", dust.path, where, doubt)


def _warn_of_gaps(dust: "DustMap", field: str, gaps: Array) -> None:
    if gaps.any() and dust.is_news("gaps", field):
        log.warning(
            "%s of %s positions lie where %s has only voxels, which give no %s, and get NaN for it. "
            "Solve again with --integrated.",
            f"{gaps.sum():,}",
            f"{len(gaps):,}",
            dust.path,
            field,
        )
