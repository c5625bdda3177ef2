"""Which column gives the extinction, and in which band."""

import re

from dustmpi.catalog import usual_names as usual
from dustmpi.catalog.options import CatalogOptions
from dustmpi.catalog.roles.candidates import Candidates, Label
from dustmpi.catalog.roles.errors import errors_of
from dustmpi.catalog.roles.sample import Sample
from dustmpi.catalog.sources import Sources, log
from dustmpi.errors import DustError


def find_extinctions(candidates: Candidates, *, errors: bool) -> list[Sources]:
    """Each column that may be the extinction, with its `errors` or without."""
    given = candidates.given.get("extinction")
    sources = [given] if given else [label.source for label in candidates.preferred("extinction")]
    if not sources:
        raise DustError(
            f"no extinction column is recognised. Name it with --column extinction=NAME. {candidates.listing}"
        )
    return [
        {"extinction": one} | (errors_of(candidates, "extinction", one) if errors else {}) for one in sources
    ]


def choose_extinction(
    found: list[Sources], candidates: Candidates, sample: Sample, *, errors: bool
) -> Sources:
    found = [one for one in found if not sample.holds_words("extinction", one["extinction"])] or found
    extinction = found[0]["extinction"]
    if not extinction.chosen:
        candidates.only("extinction", [candidates.labels[one["extinction"].name] for one in found])
        if extinction.name == "Ag" and not extinction.unit:
            log.warning("'Ag' is read as the extinction in G. If it is silver, name another with --column.")
    if errors and len(found[0]) == 1:
        raise DustError(
            f"'{extinction.name}' has no errors that are recognised. Name them with --column "
            "extinction_error=NAME (or extinction_lower and extinction_upper), or give one for all the "
            f"stars, such as --extinction-error 0.1. {candidates.listing}"
        )
    return found[0]


def band_of(label: Label, candidates: Candidates, options: CatalogOptions) -> str | None:
    """That which the heading shows. A reddening needs its ratio, or a --band, to be given."""
    factor = options.extinction_scale
    band = _band_in_heading(label, candidates)
    if options.band:
        return band
    if factor is None and band and band.startswith("E("):
        raise DustError(
            f"'{label.name}' is a reddening, not an extinction. Give their ratio as --extinction-scale "
            f"{usual.RATIOS.get(band, 'FACTOR')}, or --extinction-scale 1 to map the reddening itself."
        )
    if factor is None and not band and re.match(r"ext$|ebv|ebminusv|ebp(min)?rp|reddening", label.key):
        log.warning(
            "'%s' is taken as an extinction. If it is a reddening, give their ratio as --extinction-scale.",
            label.name,
        )
    return band


def _band_in_heading(label: Label, candidates: Candidates) -> str | None:
    if band := usual.BANDS.get(usual.key(label.stem)) or usual.BANDS.get(label.key):
        return band
    is_beside_xp = label.key in ("ext", "e") and any(map(candidates.has_key, usual.XP_COLUMNS))
    if is_beside_xp or usual.XP_ELEMENTS.get(label.name) == "phys.absorption":
        return usual.XP_REDDENING
    heading = label.heading
    if heading.ucd.startswith("phot.color.excess") or usual.REDDENING_DESCRIPTION.match(heading.description):
        return "E(B-V)" if "B-V" in heading.description else "E(?)"
    return None
