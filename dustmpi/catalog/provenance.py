"""Report what a read kept and dropped, and make the record of it that a map stores."""

import json
import logging
from collections import Counter
from collections.abc import Mapping
from dataclasses import asdict
from itertools import islice
from typing import Any

from dustmpi.catalog.choosing import Chooser
from dustmpi.catalog.formats import naming
from dustmpi.catalog.listing import Input
from dustmpi.catalog.options import CatalogOptions
from dustmpi.catalog.scanning import Tally
from dustmpi.errors import DustError
from dustmpi.units import Array

log = logging.getLogger(__name__)


def provenance_of(
    inputs: list[Input], chooser: Chooser, tallies: list[Tally], repeated_rows: Array, options: CatalogOptions
) -> dict[str, Any]:
    """There is a tally for each file. Stops if no star is left."""
    remaining, dropped = iter(tallies), Counter[str]()
    catalogs: list[dict[str, Any]] = []
    for origin, source in enumerate(inputs):
        own, columns = list(islice(remaining, len(source.files))), chooser.columns(origin)
        rows, kept = sum(tally.rows for tally in own), sum(tally.kept for tally in own)
        with naming(source.name):
            source.options.require_effect(source.settings, columns)
        for tally in own:
            dropped.update(tally.dropped)
        band = chooser.bands[origin][0].name
        catalogs.append(
            {
                "name": source.name,
                "files": len(own),
                "rows": rows,
                "kept": kept,
                "band": band,
                "columns": columns,
            }
        )
    rows, kept = (sum(each[name] for each in catalogs) for name in ("rows", "kept"))
    if options.drop_repeats:
        kept, dropped["repeats (--drop-repeats)"] = kept - len(repeated_rows), len(repeated_rows)
    reasons = "; ".join(f"{count:,} {reason}" for reason, count in (+dropped).items())
    with naming(f"{len(tallies):,} files" if len(tallies) > 1 else inputs[0].files[0]):
        if not rows:
            raise DustError("it has no rows.")
        if not kept:
            raise DustError(
                f"none of the {rows:,} rows is usable: {reasons}. Check the columns and the cuts."
            )
    outcome = f"Kept {kept:,} of {rows:,} rows{f', band {chooser.band}' * bool(chooser.band)}."
    log.info("%s", f"{outcome} Dropped: {reasons}." if reasons else outcome)
    for each in catalogs if len(catalogs) > 1 else ():
        log.info("  %s of %s in %s", f"{each['kept']:,}", f"{each['rows']:,}", each["name"])
    record = {
        "files": [
            name
            for source in inputs
            for name in ([source.name] if source.is_listed else source.files)
            if name
        ],
        "catalogs": catalogs,
        "columns": chooser.columns(*range(len(inputs))),
        "band": chooser.band,
        "rows": rows,
        "dropped": dict(+dropped),
        "options": json.loads(json.dumps(asdict(options))),
    }
    if len(repeated_rows) and not options.drop_repeats:
        record["warning"] = (
            f"{len(repeated_rows):,} star(s) of the catalogue repeat the position of an earlier one, "
            f"first in row {repeated_rows[0] + 1:,}. Each counts as a new star, which misleads the fit "
            "and shrinks the errors. Add --drop-repeats to keep the first of each."
        )
        log.warning("%s", record["warning"])
    return record


def catalog_names(provenance: Mapping[str, Any], origin: Array | None) -> list[str]:
    """For stars of this `origin`: as the user gave them, or else numbered."""
    count = 1 if origin is None else 1 + int(origin.max(initial=0))
    names = [each["name"] for each in provenance.get("catalogs", [])]
    return names if len(names) >= count else [f"catalogue {number + 1}" for number in range(count)]
