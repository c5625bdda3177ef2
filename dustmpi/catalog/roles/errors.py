"""The columns that hold a value's error: one column, two offsets, or two limits."""

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dustmpi.catalog import usual_names as usual
from dustmpi.catalog.roles.candidates import Candidates, Label
from dustmpi.catalog.roles.sample import Sample
from dustmpi.catalog.sources import ERROR_PARTS, Source, Sources, column_flags, column_names, standard_unit
from dustmpi.errors import DustError

Lookup = Callable[[str], list[Label]]

_RIVAL_FACTOR = 4  # a 95 % interval and a 68 % one differ by 2


def errors_of(candidates: Candidates, role: str, value: Source) -> Sources:
    """The error of `value`, or its limits; or nothing."""
    return next(iter(possible_errors(candidates, role, value)), {})


def possible_errors(candidates: Candidates, role: str, value: Source) -> list[Sources]:
    """Each set of columns that could be the error of `value`, in its unit unless they have their own."""
    parts = [role + part for part in ERROR_PARTS]
    given = {part: candidates.given[part] for part in parts if part in candidates.given}
    if given and len(given) != (1 if role + "_error" in given else 2):
        raise DustError(f"--column takes either {role}_error, or both {role}_lower and {role}_upper.")
    label = candidates.labels[value.name]

    def with_unit(source: Source) -> Source:
        inherits = source.unit in ("", "dex", label.unit) and not source.unit_chosen
        unit_column = source.unit_column or ("" if source.unit else value.unit_column)
        return replace(source, unit=value.unit, unit_column=unit_column) if inherits else source

    found = [given] if given else _recognised(candidates, role, label)
    return [{part: with_unit(source) for part, source in errors.items()} for errors in found]


def check_rival_errors(candidates: Candidates, role: str, sources: Sources, sample: Sample) -> None:
    """Stop if a table gives a value's error twice, and of quite different sizes."""

    def size(errors: Sources) -> float:
        values = sample.error(role, {role: sources[role]} | errors)
        return float(np.median(values[values > 0])) if values is not None and (values > 0).any() else 0

    first, *rivals = possible_errors(candidates, role, sources[role]) or [{}]
    for rival in rivals:
        if max(size(first), size(rival)) > _RIVAL_FACTOR * min(size(first), size(rival)) and size(rival):
            raise DustError(
                f"the error of '{sources[role].name}' is given twice, with medians of {size(first):.3g} and "
                f"{size(rival):.3g} {standard_unit(role)}. "
                f"Say {column_flags(first)}, or {column_flags(rival)}."
            )


def _recognised(candidates: Candidates, role: str, value: Label) -> list[Sources]:
    is_alone = len(candidates.with_core(value.core)) == 1  # then b_A0_x can belong to nothing but A0

    def related(name: str) -> list[Label]:
        labels = candidates.with_stem(name) if value.core == value.stem else []
        others = [label for label in candidates.with_core(name) if label not in labels]
        return labels + [label for label in others if is_alone or label.affixes == value.affixes]

    searches: list[tuple[str, Lookup]] = [(value.core, related)]
    # The whole name finds dist_kpc_err beside dist_kpc. SIMBAD has plx_err beside plx_value.
    for name in (value.stem, value.name, re.sub(r"(?i)_value$", "", value.stem)):
        searches.append((name, candidates.with_stem))
    if not candidates.has_key(usual.key(role)):  # nor can extinction_error belong to another column
        searches.append((role, candidates.with_stem))
    for name, lookup in searches:
        if found := _disjoint(_companions(candidates, role, name, lookup)):
            return found
    if candidates.by_ucd(role) == [value]:
        error = candidates.only(f"{role}_error", candidates.by_ucd(role, prefix=r"stat\.error;"))
        return [{f"{role}_error": error}] if error else []
    return []


def _companions(candidates: Candidates, role: str, name: str, lookup: Lookup) -> Iterator[Sources]:
    for forms in usual.offsets(name):
        if pair := _pair(forms, lookup):
            yield {f"{role}_error": Source((pair[0].name, pair[1].name), pair[0].unit)}
    for form in usual.errors(name):
        if error := candidates.only(f"{role}_error", lookup(form)[:1]):
            yield {f"{role}_error": error}
    for forms in usual.limits(name):
        if pair := _pair(forms, lookup):
            yield {f"{role}_lower": pair[0].source, f"{role}_upper": pair[1].source}


def _disjoint(found: Iterator[Sources]) -> list[Sources]:
    """Those that share no column with an earlier one: e_Av is no error of its own beside E_Av."""
    kept: list[Sources] = []
    for errors in found:
        if set(column_names(kept)).isdisjoint(column_names([errors])):
            kept.append(errors)
    return kept


def _pair(names: tuple[str, str], lookup: Lookup) -> tuple[Label, Label] | None:
    """Two different columns. Where case cannot tell them apart, as in FITS, VizieR gives one a suffix."""
    for lower in lookup(names[0]):
        for upper in lookup(names[1]):
            if upper is not lower and upper.affixes[0] == lower.affixes[0]:
                return lower, upper
    return None
