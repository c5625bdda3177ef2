"""The columns that hold a value's error: one column, two offsets, or two limits."""

from collections.abc import Callable
from dataclasses import replace

from dustmpi.catalog import usual_names as usual
from dustmpi.catalog.roles.candidates import Candidates, Label
from dustmpi.catalog.sources import ERROR_PARTS, Source, Sources
from dustmpi.errors import DustError

Lookup = Callable[[str], list[Label]]


def errors_of(candidates: Candidates, role: str, value: Source) -> Sources:
    """The error of `value`, or its limits, in its unit unless they have their own."""
    found = {
        role + part: candidates.given[role + part] for part in ERROR_PARTS if role + part in candidates.given
    }
    if found and len(found) != (1 if role + "_error" in found else 2):
        raise DustError(f"--column takes either {role}_error, or both {role}_lower and {role}_upper.")
    label = candidates.labels[value.name]
    found = found or _recognised(candidates, role, label)
    return {
        part: replace(source, unit=value.unit)
        if source.unit in ("", label.unit) and not source.unit_chosen
        else source
        for part, source in found.items()
    }


def _recognised(candidates: Candidates, role: str, value: Label) -> Sources:
    is_alone = len(candidates.with_core(value.core)) == 1  # then b_A0_x can belong to nothing but A0

    def related(name: str) -> list[Label]:
        labels = candidates.with_stem(name) if value.core == value.stem else []
        others = [label for label in candidates.with_core(name) if label not in labels]
        return labels + [label for label in others if is_alone or label.affixes == value.affixes]

    searches: list[tuple[str, Lookup]] = [(value.core, related), (value.stem, candidates.with_stem)]
    if not candidates.has_key(usual.key(role)):  # nor can extinction_error belong to another column
        searches.append((role, candidates.with_stem))
    for name, lookup in searches:
        if found := _companions(candidates, role, name, lookup):
            return found
    if candidates.by_ucd(role) == [value]:
        error = candidates.only(f"{role}_error", candidates.by_ucd(role, prefix=r"stat\.error;"))
        return {f"{role}_error": error} if error else {}
    return {}


def _companions(candidates: Candidates, role: str, name: str, lookup: Lookup) -> Sources:
    for forms in usual.offsets(name):
        if pair := _pair(forms, lookup):
            return {f"{role}_error": Source((pair[0].name, pair[1].name), pair[0].unit)}
    for form in usual.errors(name):
        if error := candidates.only(f"{role}_error", lookup(form)[:1]):
            return {f"{role}_error": error}
    for forms in usual.limits(name):
        if pair := _pair(forms, lookup):
            return {f"{role}_lower": pair[0].source, f"{role}_upper": pair[1].source}
    return {}


def _pair(names: tuple[str, str], lookup: Lookup) -> tuple[Label, Label] | None:
    """Two different columns. Where case cannot tell them apart, as in FITS, VizieR gives one a suffix."""
    for lower in lookup(names[0]):
        for upper in lookup(names[1]):
            if upper is not lower and upper.affixes[0] == lower.affixes[0]:
                return lower, upper
    return None
