"""Which column plays which role.

A name is only a hint. `candidates` weighs the headings: names, units, UCDs and descriptions. Then a sample
of the rows is read, in which the columns that claim to give the same thing must agree.
"""

from dataclasses import replace

import numpy as np

from dustmpi.catalog.options import CatalogOptions
from dustmpi.catalog.roles.candidates import Candidates
from dustmpi.catalog.roles.cartesian import check_axes, find_axes
from dustmpi.catalog.roles.directions import choose_direction, find_directions, no_direction
from dustmpi.catalog.roles.distances import DistanceChoice
from dustmpi.catalog.roles.errors import check_rival_errors, possible_errors
from dustmpi.catalog.roles.extinctions import band_of, choose_extinction, find_extinctions
from dustmpi.catalog.roles.sample import Sample
from dustmpi.catalog.sheet import Sheet
from dustmpi.catalog.sources import DISTANCES, MEASURED, SKY, Sources, column_names, log
from dustmpi.errors import DustError


def star_sources(sheet: Sheet, options: CatalogOptions) -> tuple[Sources, list[str], str | None]:
    """The columns of the directions, distances and extinctions; notes on the others; and any band."""
    if set(options.column) & set("xyz"):
        raise DustError(
            "x, y and z are roles of points only; for the table of --points, say --points-column. "
            "Stars take l, b or ra, dec, and distance."
        )
    candidates = Candidates(sheet, options.column)
    if not (directions := find_directions(candidates)):
        raise no_direction(candidates)
    if not (distances := DistanceChoice(candidates)):
        raise distances.refusal()
    needs_errors = options.extinction_error is None
    extinctions = find_extinctions(candidates, errors=needs_errors)

    errors = [
        errors
        for sources in [*extinctions, *distances.contenders]
        for role, source in sources.items()
        if role in MEASURED and len(sources) > 1
        for errors in possible_errors(candidates, role, source)
    ]
    names = column_names([*(one.sources for one in directions), *extinctions, *errors])
    sample = Sample(sheet, names + distances.names)
    sources = (
        choose_direction(directions, candidates, sample).sources
        | distances.choose(sample, sample.values("extinction", extinctions[0]["extinction"])).sources
        | choose_extinction(extinctions, candidates, sample, errors=needs_errors)
    )
    for role in MEASURED:
        if f"{role}_error" in sources or f"{role}_lower" in sources:
            check_rival_errors(candidates, role, sources, sample)
    band = band_of(candidates.labels[sources["extinction"].name], candidates, options)
    return _with_limits_in_order(sources, sample), _notes(candidates, sources), band


def names_positions(sheet: Sheet) -> bool:
    """Whether the headings offer x, y and z, a direction or a distance."""
    candidates = Candidates(sheet, {})
    return len(find_axes(candidates)) == 3 or bool(find_directions(candidates) or DistanceChoice(candidates))


def position_sources(
    sheet: Sheet, column: dict[str, str], *, errors: bool = False
) -> tuple[Sources, list[str]]:
    """The columns of x, y and z, or else of a direction and a distance; and notes on the others.

    With `errors`, those of the distance are among them, if it has any.
    """
    candidates = Candidates(sheet, column)
    directions = find_directions(candidates)
    distances = DistanceChoice(candidates)
    axes = find_axes(candidates)
    sample = Sample(
        sheet, [*column_names(one.sources for one in directions), *distances.names, *column_names([axes])]
    )

    if _prefers_axes(candidates, axes, has_direction=bool(directions)):
        if axis := min(set("xyz") - set(axes), default=""):
            raise DustError(
                f"no {axis} column is recognised. Name it with --column {axis}=NAME. {candidates.listing}"
            )
        witness = next((one for one in directions if not one.is_doubtful), None)
        check_axes(axes, witness, distances.first, sample)
        sources = axes
    elif not directions:
        raise no_direction(candidates)
    elif not distances:
        raise distances.refusal()
    else:
        sources = choose_direction(directions, candidates, sample).sources
        distance = distances.choose(sample)
        if str(distance.source) == "distance" == distance.role:  # points may well lie near the Sun
            distance = replace(
                distance,
                sources={part: replace(one, unit=one.unit or "pc") for part, one in distance.sources.items()},
            )
        sources = (
            _with_limits_in_order(sources | distance.sources, sample)
            if errors
            else sources | {distance.role: distance.source}
        )
    return sources, _notes(candidates, sources)


def direction_sources(sheet: Sheet, column: dict[str, str]) -> tuple[Sources, list[str]]:
    """Likewise for a table that need give no distances."""
    candidates = Candidates(sheet, column)
    directions = find_directions(candidates)
    if _prefers_axes(candidates, find_axes(candidates), has_direction=bool(directions)):
        return position_sources(sheet, column)
    if not directions:
        raise no_direction(candidates)
    sample = Sample(sheet, column_names(one.sources for one in directions))
    return choose_direction(directions, candidates, sample).sources, []


def report_sources(title: str, sources: Sources, notes: list[str]) -> None:
    log.info("%s: %s", title, "  ".join(f"{role}={source}" for role, source in sources.items()))
    for note in notes:
        log.info("Not used: %s.", note)


def _prefers_axes(candidates: Candidates, axes: Sources, *, has_direction: bool) -> bool:
    if candidates.given:
        return not candidates.given.keys().isdisjoint("xyz")
    # Beside a direction, capital X, Y and Z are as likely to be Galactocentric.
    is_plain = [candidates.labels[source.name].stem for source in axes.values()] == ["x", "y", "z"]
    return is_plain or ("z" in axes and not has_direction)


def _notes(candidates: Candidates, sources: Sources) -> list[str]:
    """The columns that could have played a role, and why they do not."""
    candidates.warn_of_given()
    used, notes = column_names([sources]), []
    for roles in ((*SKY[0], *SKY[1]), DISTANCES, ("extinction",)):
        taken = [sources[role] for role in roles if role in sources]
        labels = (
            one for role in roles for one in candidates.named(role, all_forms=True) or candidates.by_ucd(role)
        )
        others = dict.fromkeys(one.name for one in labels if one.name not in (*used, *candidates.passed_over))
        if others and taken and not taken[0].chosen:
            names = " and ".join(repr(source.name) for source in taken)
            notes.append(f"{', '.join(map(repr, others))}, passed over for {names}")
    return notes + [
        f"'{name}', which {why}" for name, why in candidates.passed_over.items() if name not in used
    ]


def _with_limits_in_order(sources: Sources, sample: Sample) -> Sources:
    """Where names cannot tell the lower limit from the upper, as b_Av from b_av_lc, the values do."""
    for role in MEASURED:
        lower, upper = sources.get(f"{role}_lower"), sources.get(f"{role}_upper")
        if lower and upper and not lower.chosen:
            first, value, second = (sample.values(role, source) for source in (lower, sources[role], upper))
            if np.sum((first > value) & (value > second)) > np.sum((first <= value) & (value <= second)):
                sources = sources | {f"{role}_lower": upper, f"{role}_upper": lower}
    return sources
