"""Which column gives the distance: a distance, a parallax or a distance modulus. They must agree."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dustmpi.catalog import usual_names as usual
from dustmpi.catalog.plausibility import likelier_unit
from dustmpi.catalog.roles.candidates import Candidates
from dustmpi.catalog.roles.errors import errors_of
from dustmpi.catalog.roles.sample import Sample
from dustmpi.catalog.selection import DISTANCE_PER_MAG, modulus_to_distance
from dustmpi.catalog.sources import DISTANCES, Source, Sources, column_flag, column_names, log, quantity_of
from dustmpi.errors import DustError
from dustmpi.units import Array

# Two estimates contradict each other if more than a share of the rows differ by more than a factor, beyond
# three times their errors. The less speaks for a column, the closer it must agree.
_ONLY_A_NAME = (1 / 3, 1.25)
_CONFIRMED = (1 / 3, 1.5)  # it has a unit, a UCD or errors
_PUBLISHED = (1 / 2, 10.0)  # such as distance_gspphot, which can be far out for single stars
# Only good parallaxes can hold a distance to those: where they are poor, Gaia's own distances are typically
# half of what they imply. Without enough good ones, only a gross contradiction counts.
_GOOD_PARALLAX = 10  # times its error
_FEWEST_ROWS = 5
_UNKNOWN_PARALLAX_ERROR = 0.1  # mas
_HINT_FACTOR = 2.0  # a column this near the distances in use looks like a distance itself
_MOST_HINTS = 8


@dataclass(frozen=True)
class DistanceColumn:
    """A column from which distances follow, with its errors."""

    role: str
    sources: Sources

    @property
    def source(self) -> Source:
        return self.sources[self.role]

    @property
    def has_errors(self) -> bool:
        return len(self.sources) > 1

    @property
    def flag(self) -> str:
        source = self.source
        return column_flag(self.role, str(source) if source.unit_chosen else source.name)

    def read_as(self, role: str, unit: str) -> Self:
        """The same columns in another role or unit."""
        sources = {
            part.replace(self.role, role): replace(source, unit=unit, unit_chosen=role != "distance_modulus")
            for part, source in self.sources.items()
        }
        return replace(self, role=role, sources=sources)

    def parallaxes(self, sample: Sample) -> tuple[Array, Array]:
        """What it implies for the parallaxes and their errors, in mas: there, noise does no harm."""
        values = sample.values(self.role, self.source)
        errors = sample.error(self.role, self.sources)
        if self.role == "parallax":
            return values, np.nan_to_num(
                values * np.nan if errors is None else errors, nan=_UNKNOWN_PARALLAX_ERROR
            )
        errors = np.zeros(len(values)) if errors is None else np.nan_to_num(errors)
        if self.role == "distance_modulus":
            parallaxes = 1000 / modulus_to_distance(values)
            return parallaxes, parallaxes * np.minimum(DISTANCE_PER_MAG * errors, 1)
        distances = np.where(values > 0, values, np.nan)
        return 1000 / distances, 1000 / distances * np.minimum(errors / distances, 1)

    def distances(self, sample: Sample) -> Array:
        parallaxes = self.parallaxes(sample)[0]
        return 1000 / np.where(parallaxes > 0, parallaxes, np.nan)

    def describe(self, sample: Sample) -> str:
        distances = self.distances(sample)
        distances = distances[np.isfinite(distances)]
        return f"a median of {np.median(distances):,.4g} pc" if distances.size else "no distance"


class DistanceChoice:
    """The estimates that a table offers. `names` are the columns that a sample needs to compare them."""

    def __init__(self, candidates: Candidates) -> None:
        self._candidates = candidates
        self._asked = [role for role in DISTANCES if role in map(quantity_of, candidates.given)]
        if len(self._asked) > 1:
            raise DustError(f"--column gives both {' and '.join(self._asked[:2])} roles. Keep one kind.")
        self._contenders = [
            self._estimate(role, source)
            for role in self._asked or DISTANCES
            for source in self._sources(role)
        ]
        self._witnesses = [
            self._witness(role, label.source)
            for role in DISTANCES
            for label in candidates.named(role) or candidates.by_ucd(role)[:1]
        ]
        self._witnesses += [
            self._witness("distance", label.source)
            for label in candidates.named("distance", all_forms=True)
            if label.key in usual.IN_PARSECS and label not in candidates.named("distance")
        ]
        # The parallax that Zhang, Green & Rix fit along with their reddening.
        self._fitted = [one for one in self._witnesses if self._key(one) == "modparallax"]
        self._hints = self._find_hints()

    def __bool__(self) -> bool:
        return bool(self._contenders)

    @property
    def first(self) -> DistanceColumn | None:
        """The one that the headings speak for."""
        return self._contenders[0] if self._contenders else None

    @property
    def contenders(self) -> list[Sources]:
        """The estimates that `choose` may give."""
        return [one.sources for one in self._contenders + self._fitted]

    @property
    def names(self) -> list[str]:
        return column_names(one.sources for one in self._contenders + self._witnesses + self._hints)

    def refusal(self) -> DustError:
        hints = "".join(f"'{hint.source.name}' may be one. " for hint in self._hints)
        return DustError(
            "no distance or parallax is recognised. Name one with --column distance=NAME, --column "
            f"parallax=NAME or --column distance_modulus=NAME. {hints}{self._candidates.listing}"
        )

    def choose(self, sample: Sample, extinctions: Array | None = None) -> DistanceColumn:
        """`extinctions` are those of the sample, if the rows are stars and not mere points."""
        contenders = [one for one in self._contenders if not sample.holds_words(one.role, one.source)]
        contenders = contenders or self._contenders
        first = contenders[0]
        if not first.source.chosen:
            rivals = [
                self._candidates.labels[one.source.name] for one in contenders if one.role == first.role
            ]
            self._candidates.only(first.role, rivals)
        if first.role == "parallax" and not first.source.chosen and not first.has_errors:
            first = next((one for one in self._fitted if one.has_errors), first)
        others = [one for one in self._witnesses if one.source.name != first.source.name]
        for other in others:
            self._compare(first, other, sample)
        if not first.source.chosen:
            self._mention_better(first, others, sample, extinctions)
            self._mention_hints(first, sample)
        return _with_proven_unit(first, others, sample)

    def _sources(self, role: str) -> list[Source]:
        if role in self._candidates.given:
            return [self._candidates.given[role]]
        return [label.source for label in self._candidates.preferred(role)]

    def _estimate(self, role: str, source: Source) -> DistanceColumn:
        return DistanceColumn(role, {role: source} | errors_of(self._candidates, role, source))

    def _witness(self, role: str, source: Source) -> DistanceColumn:
        """An estimate with its own errors, not those that the user gave for another."""
        try:
            errors = errors_of(self._candidates, role, source)
        except DustError:
            errors = {}
        return DistanceColumn(
            role, {role: source} | {part: one for part, one in errors.items() if not one.chosen}
        )

    def _key(self, estimate: DistanceColumn) -> str:
        return self._candidates.labels[estimate.source.name].key

    def _find_hints(self) -> list[DistanceColumn]:
        """Columns that may be distances, though their names are not enough to go by."""
        if self._asked or any(one.role == "distance" and one.has_errors for one in self._contenders):
            return []
        known = {name for one in self._witnesses for source in one.sources.values() for name in source.names}
        labels = [
            label
            for label in self._candidates.labels.values()
            if label.name not in known and label.name not in self._candidates.passed_over
            if usual.DISTANCE_HINT.fullmatch(label.key) or label.has_ucd("distance")
        ]
        hints = [self._witness("distance", label.source) for label in labels[: 4 * _MOST_HINTS]]
        errors = {
            name for hint in hints for source in list(hint.sources.values())[1:] for name in source.names
        }
        corrected = [
            self._witness("parallax", label.source)
            for label in self._candidates.labels.values()
            if usual.PARALLAX_HINT.fullmatch(label.key)
        ]
        return (corrected + [hint for hint in hints if hint.source.name not in errors])[:_MOST_HINTS]

    def _tolerance(self, estimate: DistanceColumn) -> tuple[float, float]:
        label = self._candidates.labels[estimate.source.name]
        if label.key in usual.IN_PARSECS:
            return _PUBLISHED
        is_confirmed = estimate.has_errors or estimate.source.chosen or label.is_confirmed(estimate.role)
        return _CONFIRMED if is_confirmed or estimate.role != "distance" else _ONLY_A_NAME

    def _compare(self, first: DistanceColumn, other: DistanceColumn, sample: Sample) -> None:
        tolerance = self._tolerance(first)
        if self._tolerance(other) == _ONLY_A_NAME and tolerance != _ONLY_A_NAME:
            return  # a bare `dist` is no witness against a column that is known for what it is
        if unit := likelier_unit(other.role, other.source, sample.raw(other.role, other.source)):
            readings = [one for one in _other_readings(other) if one.source.unit in (unit, "mag")]
            if any(_agree(first, one, sample, tolerance) for one in readings):
                return
        if _agree(first, other, sample, tolerance) is not False:
            return
        doubt = (
            f"'{first.source.name}' gives {first.describe(sample)}, and disagrees star by star with "
            f"'{other.source.name}', which gives {other.describe(sample)}."
        )
        if first.source.chosen:
            log.warning("%s The former is used, as you chose.", doubt)
            return
        for reading in [] if unit else _other_readings(first):
            if _agree(reading, other, sample, _ONLY_A_NAME) and _is_near(
                reading, other, sample, _ONLY_A_NAME[1]
            ):
                raise DustError(f"{doubt} They agree if you say {reading.flag}.")
        raise DustError(f"{doubt} Say which is right: {other.flag}, or {first.flag}.")

    def _mention_better(
        self, first: DistanceColumn, others: list[DistanceColumn], sample: Sample, extinctions: Array | None
    ) -> None:
        """Name a column that agrees with the chosen one, and seems to be the better of the two."""

        def usable(estimate: DistanceColumn) -> int:
            return np.isfinite(estimate.distances(sample) + (0 if extinctions is None else extinctions)).sum()

        for other in others:
            is_fitted = other.role == "distance_modulus" or other in self._fitted
            if usable(other) > 2 * usable(first) and self._tolerance(other) != _ONLY_A_NAME:
                advantage = "is given for many more rows"
            elif extinctions is not None and other.has_errors and not first.has_errors:
                advantage = "has errors"
            elif first.role == "parallax" and is_fitted:
                advantage = "may be more precise"
            else:
                continue
            log.info("Not used: '%s', which %s. To use it, say %s.", other.source.name, advantage, other.flag)

    def _mention_hints(self, first: DistanceColumn, sample: Sample) -> None:
        for hint in self._hints:
            readings = [hint, *_other_readings(hint)] if first.role == "parallax" or hint.has_errors else []
            if near := [one for one in readings if _is_near(first, one, sample, _HINT_FACTOR)]:
                log.warning(
                    "'%s' is used, but '%s' seems to give distances too, with %s. To use it, say %s.",
                    first.source.name,
                    hint.source.name,
                    near[0].describe(sample),
                    near[0].flag,
                )


def _with_proven_unit(first: DistanceColumn, others: list[DistanceColumn], sample: Sample) -> DistanceColumn:
    """Distances that look too small for pc are in pc, if plausible parallaxes say so star by star."""

    def is_doubted(one: DistanceColumn) -> bool:
        return bool(likelier_unit(one.role, one.source, sample.raw(one.role, one.source)))

    parallaxes = [one for one in others if one.role == "parallax" and not is_doubted(one)]
    is_proven = any(_is_near(first, one, sample, _ONLY_A_NAME[1]) for one in parallaxes)
    if first.role != "distance" or not is_proven or not is_doubted(first):
        return first
    source = replace(first.source, unit=first.source.unit or "pc", unit_chosen=True)
    return replace(first, sources=first.sources | {"distance": source})


def _other_readings(estimate: DistanceColumn) -> list[DistanceColumn]:
    """What a column may be, if it is not what it was taken for."""
    if estimate.role == "parallax":
        return [estimate.read_as("parallax", unit) for unit in ("arcsec", "uas", "mas")]
    units = [estimate.read_as("distance", unit) for unit in ("kpc", "pc", "ly")]
    return [*units, estimate.read_as("distance_modulus", "mag")]


def _agree(
    first: DistanceColumn, other: DistanceColumn, sample: Sample, tolerance: tuple[float, float]
) -> bool | None:
    """None if too few rows have both."""
    parallaxes, errors = first.parallaxes(sample)
    other_parallaxes, other_errors = other.parallaxes(sample)
    rows = np.isfinite(parallaxes) & np.isfinite(other_parallaxes)
    good = rows.copy()
    for estimate, values, spread in ((first, parallaxes, errors), (other, other_parallaxes, other_errors)):
        if estimate.role == "parallax":
            good &= values > _GOOD_PARALLAX * spread
    if good.any() and good.sum() >= min(_FEWEST_ROWS, int(rows.sum())):
        rows = good
    elif rows.sum() >= _FEWEST_ROWS:
        tolerance = _PUBLISHED
    else:
        return None
    share, factor = tolerance
    smaller = np.maximum(np.minimum(parallaxes, other_parallaxes), 0)
    allowed = (factor - 1) * smaller + 3 * np.hypot(errors, other_errors)
    return bool(np.mean((np.abs(parallaxes - other_parallaxes) > allowed)[rows]) <= share)


def _is_near(first: DistanceColumn, other: DistanceColumn, sample: Sample, factor: float) -> bool:
    """Whether most of the distances are within a factor of each other, whatever their errors."""
    ratios = first.distances(sample) / other.distances(sample)
    ratios = ratios[np.isfinite(ratios)]
    return bool(ratios.size and np.median(np.abs(np.log(ratios))) < np.log(factor))
