"""Fill in the options for the catalogues' systematics, now that the stars are known."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from dustmpi.catalog import Catalog
from dustmpi.catalog.provenance import catalog_names
from dustmpi.errors import DustError
from dustmpi.model.floors import find_floor
from dustmpi.model.options import OPEN, TERMS
from dustmpi.model.systematics import NO_FLOOR, floor_options
from dustmpi.models import ModelOptions
from dustmpi.options import flag
from dustmpi.planning.survey import MOST_SURVEYED
from dustmpi.runtime import Shared, progress

log = logging.getLogger(__name__)


def with_terms(given: ModelOptions, stars: Shared[Catalog]) -> ModelOptions:
    """With a value of each term for each catalogue, or "auto" where it is to be fitted. Collective."""
    names = names_of(stars)
    given = _without_unwanted_terms(given, len(names))
    terms: dict[str, Any] = {}
    for name, neutral in TERMS.items():
        terms[name] = list(getattr(given, name) or [OPEN if given.fits_systematics else neutral] * len(names))
        if len(terms[name]) != len(names):
            raise DustError(
                f"{flag(name)} takes a value for each catalogue, or auto in its place. It has "
                f"{len(terms[name])}, and there are {len(names)}: {', '.join(names)}."
            )
    if terms["relative_scales"][0] == OPEN:
        terms["relative_scales"][0] = 1.0
    if not given.floors or OPEN in given.floors:
        terms["floors"] = _found_floors(stars, names, terms["floors"], are_stated=bool(given.floors))
    return replace(given, **terms) if given.fits_systematics or given.given(*TERMS) else given


def _found_floors(
    stars: Shared[Catalog], names: list[str], floors: list[float | str], *, are_stated: bool
) -> list[float | str]:
    """Fill in those that are open. One that is off by default may get a warning. Collective."""
    sample, found = stars.sample(MOST_SURVEYED), list(floors)
    for number, name in enumerate(names):
        if (is_open := floors[number] == OPEN) or not are_stated:
            own = sample if sample.origin is None else sample.select(sample.origin == number)
            floor = find_floor(own.extinction, own.extinction_error)
            _report_floor(name, own, floor, is_used=is_open)
            if is_open:
                (found[number],) = floor_options([floor])
    return found


def _without_unwanted_terms(given: ModelOptions, catalogs: int) -> ModelOptions:
    """Those of a saved fit, which its covariance marks, if they are off or are for other catalogues."""
    saved = len(given.offsets or ())
    if not given.systematics_covariance or (saved == catalogs and given.systematics is not False):
        return given
    cleared: dict[str, Any] = dict.fromkeys([*TERMS, "systematics_covariance"])
    if given.systematics is not False:
        counted = progress.counted(saved, "catalogue")
        log.warning(
            "the saved fit has the systematics of %s, not of %d, so they are fitted anew.", counted, catalogs
        )
    return replace(given, systematics=given.systematics is not False, **cleared)


def names_of(stars: Shared[Catalog]) -> list[str]:
    """Those of the catalogues that they are from. Collective."""
    origin = stars.own.origin
    present = None if origin is None else stars.team.concatenate(np.unique(origin))
    return catalog_names(stars.own.provenance, present)


def _report_floor(name: str, stars: Catalog, floor: float, *, is_used: bool) -> None:
    if floor == NO_FLOOR:
        return
    pile = (
        f"{np.mean(stars.extinction <= floor):.1%} of the stars of {name} lie at its floor, {floor:.3g} mag"
    )
    if is_used:
        log.info("%s. They are taken as upper limits.", pile)
    else:
        log.warning(
            "%s, which biases thin dust upward. To take them as upper limits, add --floors auto.", pile
        )
