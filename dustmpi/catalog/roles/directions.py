"""Which two columns give the direction. Where a table gives it several times, they must agree."""

from dataclasses import dataclass, replace

import numpy as np

from dustmpi.catalog import usual_names as usual
from dustmpi.catalog.roles.candidates import Candidates, Label
from dustmpi.catalog.roles.sample import Sample
from dustmpi.catalog.selection import cartesian
from dustmpi.catalog.sources import SKY, Sources, column_flag, column_flags, column_names, log
from dustmpi.errors import DustError
from dustmpi.units import Array

_TOLERANCE = 0.1  # deg, besides rounding: more than stars move between epochs, less than an equinox shifts


@dataclass(frozen=True)
class Direction:
    """A longitude and a latitude."""

    sources: Sources
    is_doubtful: bool = False  # only a name speaks for it, and one that a luminosity or a magnitude may have

    def __str__(self) -> str:
        return " and ".join(f"'{source.name}'" for source in self.sources.values())

    @property
    def is_chosen(self) -> bool:
        return any(source.chosen for source in self.sources.values())

    def unit_vectors(self, sample: Sample) -> Array:
        return cartesian(sample.coordinates(self.sources), np.ones(1))

    def rounding(self, sample: Sample) -> float:
        """The step, in deg, to which the latitudes are rounded, if it is a coarse one."""
        role, source = list(self.sources.items())[1]
        latitudes = sample.values(role, source)
        latitudes = latitudes[np.isfinite(latitudes)]
        return next(
            (step for step in (1, 0.1) if np.allclose(latitudes / step, np.round(latitudes / step))), 0
        )


def find_directions(candidates: Candidates) -> list[Direction]:
    """Each pair of columns that may be a direction, the most trustworthy first."""
    asked = [frame for frame in SKY if candidates.given.keys() & frame]
    if len(asked) > 1:
        raise DustError("--column gives both Galactic and equatorial roles. Keep l and b, or ra and dec.")
    found = [direction for frame in SKY for direction in _pairs(candidates, frame)]
    found.sort(key=lambda one: (one.is_doubtful, "ra" in one.sources and bool(one.sources["ra"].frame)))
    if not asked:
        return found
    given = [candidates.labels[source.name] for role, source in candidates.given.items() if role in asked[0]]
    sources = {}
    for role in asked[0]:
        if role in candidates.given:
            sources[role] = candidates.given[role]
        elif labels := _ranked(candidates, role):
            sources[role] = min(labels, key=lambda label: _mismatch(given[0], label)).source
        else:
            return []
    return [Direction(sources), *found]


def no_direction(candidates: Candidates) -> DustError:
    return DustError(
        "no sky positions are recognised. Name them with --column l=NAME --column b=NAME, or with "
        f"--column ra=NAME --column dec=NAME. {candidates.listing}"
    )


def choose_direction(directions: list[Direction], candidates: Candidates, sample: Sample) -> Direction:
    """The first direction, once the others have been compared with it."""
    if not directions[0].is_chosen:
        directions = [one for one in directions if _is_possible(one, sample)] or directions
    directions = _of_single_stars(directions, candidates, sample)
    first, *others = directions
    if not first.is_chosen:
        for role, source in first.sources.items():
            candidates.only(role, [candidates.labels[source.name]])  # stops if the name is repeated
    for other in others:
        if str(other) != str(first):
            _compare(first, other, candidates, sample)
    return first


def _of_single_stars(directions: list[Direction], candidates: Candidates, sample: Sample) -> list[Direction]:
    """Without those that rows share where another tells them apart, such as the centre of their cluster."""
    vectors = [one.unit_vectors(sample) for one in directions]
    kept = []
    for one, own in zip(directions, vectors, strict=True):
        rows = np.isfinite(own[:, 0])
        rivals = (
            other[rows] for other, rival in zip(vectors, directions, strict=True) if not rival.is_doubtful
        )
        most = max((len(np.unique(other[np.isfinite(other[:, 0])], axis=0)) for other in rivals), default=0)
        if one.is_chosen or not 0 < 2 * len(np.unique(own[rows], axis=0)) <= most:
            kept.append(one)
        else:
            candidates.passed_over |= dict.fromkeys(column_names([one.sources]), "is shared by many rows")
    return kept or directions


def _pairs(candidates: Candidates, frame: tuple[str, str]) -> list[Direction]:
    """Each longitude with the latitude that is named most like it."""
    longitudes, latitudes = (_ranked(candidates, role) for role in frame)
    possible = [(lon, lat) for lon in longitudes for lat in latitudes if lon.affixes == lat.affixes]
    pairs: list[tuple[Label, Label]] = []
    for pair in sorted(possible, key=lambda pair: _mismatch(*pair)):
        if not any(label in taken for label in pair for taken in pairs):
            pairs.append(pair)
    pairs.sort(key=possible.index)

    def direction(pair: tuple[Label, Label]) -> Direction:
        sources = {role: label.source for role, label in zip(frame, pair, strict=True)}
        return Direction(sources, any(map(_is_doubtful, pair, frame)))

    # A column that is left over is a rival, unless the first pair is beyond doubt and named quite unlike it.
    is_sure = bool(pairs) and not direction(pairs[0]).is_doubtful and not _mismatch(*pairs[0])[1]
    paired = [label for pair in pairs for label in pair]
    rivals = [
        pair
        for pair in possible
        if any(label in pairs[0] for label in pair) and any(label not in paired for label in pair)
        if not (is_sure and _mismatch(*pair)[1])
    ]
    return [direction(pair) for pair in pairs + rivals]


def _mismatch(first: Label, second: Label) -> tuple[bool, bool, bool]:
    """Whether two names differ in their affixes, in their kind, and in their case."""
    kinds = [usual.ANGLE_WORD.sub("", label.key, count=1) for label in (first, second)]
    return (
        first.affixes != second.affixes,
        kinds[0] != kinds[1],
        first.core.isupper() != second.core.isupper(),
    )


def _ranked(candidates: Candidates, role: str) -> list[Label]:
    named = candidates.named(role)
    if all(len(label.key) == 1 for label in named):  # a bare l is too little to rule out gaia.GLON
        named = candidates.named(role, all_forms=True)
    labels = named + [label for label in candidates.by_ucd(role) if label not in named]
    # VizieR's own copies of the position start with _.
    return sorted(
        labels,
        key=lambda label: (
            _is_doubtful(label, role),
            label not in named,
            label.stem != role,
            label.name[0] == "_",
        ),
    )


def _is_doubtful(label: Label, role: str) -> bool:
    is_lookalike = label.core in ("L", "B") or (label.key in ("l", "b") and label.affixes[1] != "")  # b_y
    return is_lookalike and not label.is_confirmed(role)


def _is_possible(direction: Direction, sample: Sample) -> bool:
    """Whether the columns hold numbers, most of which are in the range of their angle."""
    for role, source in direction.sources.items():
        numbers = np.isfinite(sample.raw(role, source)).sum()
        if sample.holds_words(role, source) or np.isfinite(sample.values(role, source)).sum() < numbers / 2:
            return False
    return True


def _compare(first: Direction, other: Direction, candidates: Candidates, sample: Sample) -> None:
    gap = _gap(first, other, sample)
    if gap is None:
        if np.isnan(first.unit_vectors(sample)).all() and np.isfinite(other.unit_vectors(sample)).any():
            log.warning("%s seem to be empty. To use %s, say %s.", first, other, column_flags(other.sources))
        return
    if gap == 0:
        return
    for reading in _other_units(other):
        if _gap(first, reading, sample) == 0:
            return
    doubt = f"{first} point {gap:.2g}° away from {other} (the median)"
    cure = f"Say which are right: {column_flags(other.sources)}, or {column_flags(first.sources)}."
    for reading in _other_units(first):
        if _gap(reading, other, sample) == 0:
            flags = " ".join(column_flag(role, str(source)) for role, source in reading.sources.items())
            cure = f"They agree in other units: say {flags}."
            break
    else:
        if other.is_doubtful and not first.is_doubtful:
            for source in other.sources.values():
                candidates.passed_over[source.name] = f"disagrees with {first}"
            return
    if not first.is_chosen:
        raise DustError(f"{doubt}. {cure}")
    log.warning("%s. The former are used, as you chose.", doubt)


def _other_units(direction: Direction) -> list[Direction]:
    """The readings in radians and in hours, if the file gives no unit."""
    sources = direction.sources
    if any(source.unit for source in sources.values()):
        return []
    readings = [{role: replace(source, unit="rad") for role, source in sources.items()}]
    if "ra" in sources:
        readings.append(sources | {"ra": replace(sources["ra"], unit="h")})
    return [Direction(reading) for reading in readings]


def _gap(first: Direction, other: Direction, sample: Sample) -> float | None:
    """The median angle between two directions, in deg: 0 if they agree, None if no row has both."""
    gap = median_angle(first.unit_vectors(sample), other.unit_vectors(sample))
    if gap is None or gap > _TOLERANCE + max(first.rounding(sample), other.rounding(sample)):
        return gap
    return 0


def median_angle(first: Array, other: Array) -> float | None:
    """Between two sets of unit vectors, in deg. None if no row has both."""
    chords = np.linalg.norm(first - other, axis=1)
    chords = chords[np.isfinite(chords)]
    return float(np.degrees(2 * np.arcsin(min(np.median(chords) / 2, 1)))) if chords.size else None
