"""From files or tables to stars and positions: open, cast the roles, measure, select."""

import hashlib
import json
import logging
import mmap
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from dustmpi.catalog.formats import locate, open_sheet
from dustmpi.catalog.measures import measure
from dustmpi.catalog.numbers import typed
from dustmpi.catalog.options import CatalogOptions
from dustmpi.catalog.roles import Source, band_of, position_sources, star_sources
from dustmpi.catalog.selection import positions, usable_stars
from dustmpi.catalog.sheet import Sheet, table_sheet
from dustmpi.catalog.unpacking import require_memory
from dustmpi.errors import DustError
from dustmpi.runtime import limits
from dustmpi.units import Array

if TYPE_CHECKING:
    from astropy.table import Table

log = logging.getLogger(__name__)

_WINDOW = 2**26
_BYTES_PER_CELL = 24  # at the peak: as loaded, converted and selected


def read_stars(names: list[str | Path], options: CatalogOptions) -> dict[str, Any]:
    """The fields of the `Catalog` that these files make together."""
    if not names:
        raise DustError("no catalogue is given. Name one file or several.")
    gathered, digests, seen = _Gathered(options), [], set()
    for name in names:
        with _naming(name), ThreadPoolExecutor(1) as pool:
            path = locate(name)
            if path.resolve() in seen:
                raise DustError("it is listed twice, which would count each star twice. List it once.")
            seen.add(path.resolve())
            with open_sheet(path) as sheet:
                sources = gathered.cast(sheet, str(name))
                digests.append(pool.submit(_sha256, path))  # only now, so that a refusal need not wait for it
                gathered.add(sheet, sources)
    with _naming(names[0] if len(names) == 1 else f"{len(names)} files"):
        sums = "".join(digest.result() for digest in digests)
        checksum = sums if len(names) == 1 else hashlib.sha256(sums.encode()).hexdigest()
        return gathered.fields([str(name) for name in names], checksum)


def table_stars(table: "Table", options: CatalogOptions) -> dict[str, Any]:
    """The fields of the `Catalog` in an astropy table."""
    gathered, sheet = _Gathered(options), table_sheet(table)
    gathered.add(sheet, gathered.cast(sheet, "Table"))
    digest = hashlib.sha256()
    for array in gathered.parts[0].values():
        digest.update(array.tobytes())
    # The arrays must not change with the table's own.
    gathered.parts[0] = {name: array.copy() for name, array in gathered.parts[0].items()}
    return gathered.fields([], digest.hexdigest())


def read_table(path: str | Path) -> "Table":
    """Every column of a file, as an astropy table with the file's units and UCDs."""
    from astropy.table import Table

    with _naming(path), open_sheet(locate(path)) as sheet:
        _require_room(sheet.rows, len(sheet.headings))
        if sheet.load_text:
            texts = sheet.load_text(sheet.names)
            columns = {name: typed(text, name, sheet.decimal) for name, text in texts.items()}
        else:
            columns = dict(sheet.load(sheet.names))
        table = Table()
        for heading in sheet.headings:
            if heading.name.endswith(".mask") and heading.name.removesuffix(".mask") in columns:
                continue
            values = _masked(columns, heading.name)
            table[heading.name] = values if np.ma.is_masked(values) else np.asarray(values)
            table[heading.name].unit = heading.unit or None
            table[heading.name].meta.update({"ucd": heading.ucd} if heading.ucd else {})
        return table


def table_positions(table: "Table", column: dict[str, str] | None = None) -> Array:
    """The (M, 3) positions of a table's rows in pc, NaN where one is unusable. `column` gives roles."""
    return _positions(table_sheet(table), column, "Positions")


def read_positions(path: str | Path, column: dict[str, str] | None = None) -> Array:
    """The (M, 3) positions in a file, in pc and in its order. Every row must have one."""
    with _naming(path), open_sheet(locate(path)) as sheet:
        xyz = _positions(sheet, column, str(path))
        if not len(xyz):
            raise DustError("it has no rows.")
        if (unusable := np.flatnonzero(np.isnan(xyz[:, 0]))).size:
            raise DustError(
                f"row {unusable[0] + 1} has no usable position: a value is missing or out of range "
                f"({unusable.size:,} such rows in all; row 1 is below the header). Correct or remove it."
            )
        return xyz


class _Gathered:
    """The stars of the tables read so far."""

    def __init__(self, options: CatalogOptions) -> None:
        self.options = options
        self.parts: list[dict[str, Array]] = []
        self.mappings: list[dict[str, str]] = []
        self.band: str | None = None
        self.rows = 0
        self.dropped = Counter[str]()

    def cast(self, sheet: Sheet, name: str) -> dict[str, Source]:
        """Choose and report the columns, and refuse what can be refused before any is loaded."""
        options = self.options
        sources = star_sources(sheet.headings, options.column, errors=options.extinction_error is None)
        _require_rows(self.rows + sheet.rows)
        _require_room(sheet.rows, len(sources))
        mapping = {role: str(source) for role, source in sources.items()}
        if mapping not in self.mappings:
            self.mappings.append(mapping)
            _report(name, sources)
        band = options.band or _band(sources["extinction"], options.extinction_scale)
        if band and self.band and band != self.band:
            raise DustError(
                f"its extinction is in the band {band}, and that of the files before it in {self.band}. "
                "Convert them to one band, or say that they agree with --band."
            )
        self.band = self.band or band
        return sources

    def add(self, sheet: Sheet, sources: dict[str, Source]) -> None:
        values = _measured(sheet, sources)
        stars = usable_stars(values, self.options, self.dropped)
        stars["row"] += self.rows
        self.rows += len(values["extinction"])
        _require_rows(self.rows)
        self.parts.append(stars)

    def fields(self, files: list[str], checksum: str) -> dict[str, Any]:
        parts = [part for part in self.parts if len(part["row"])]
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in self.dropped.items())
        if not parts:
            raise DustError(
                f"none of the {self.rows:,} rows is usable: {reasons}. Check the columns and the cuts."
                if self.rows
                else "it has no rows."
            )
        names = [name for name in parts[0] if all(name in part for part in parts)]
        if any(len(part) > len(names) for part in parts):
            log.warning("only some of the files have distance errors, so none are used.")
        stars = (
            parts[0]
            if len(parts) == 1
            else {name: np.concatenate([part[name] for part in parts]) for name in names}
        )
        band = f", band {self.band}" if self.band else ""
        kept = f"Kept {len(stars['row']):,} of {self.rows:,} rows{band}."
        log.info("%s", f"{kept} Dropped: {reasons}." if reasons else kept)
        roles = dict.fromkeys(role for mapping in self.mappings for role in mapping)
        provenance = {
            "files": files,
            "checksum": checksum,
            "columns": {
                role: " or ".join(
                    dict.fromkeys(mapping[role] for mapping in self.mappings if role in mapping)
                )
                for role in roles
            },
            "band": self.band,
            "rows": self.rows,
            "dropped": dict(self.dropped),
            "options": json.loads(json.dumps(asdict(self.options))),
        }
        return {**stars, "provenance": provenance}


def _band(source: Source, factor: float | None) -> str | None:
    band = band_of(source)
    if band and band.startswith("E(") and factor is None:
        raise DustError(
            f"'{source.name}' is a reddening, not an extinction. Give their ratio, such as "
            "--extinction-scale 3.1 from E(B-V) to A_V, or --extinction-scale 1 to map the reddening itself."
        )
    return f"{factor:g} × {band}" if band and factor not in (None, 1) else band


def _positions(sheet: Sheet, column: dict[str, str] | None, name: str) -> Array:
    sources = position_sources(sheet.headings, CatalogOptions(column=column or {}).column)
    _require_room(sheet.rows, len(sources))
    _report(name, sources)
    return positions(_measured(sheet, sources))


def _measured(sheet: Sheet, sources: dict[str, Source]) -> dict[str, Array]:
    names = list(dict.fromkeys(name for source in sources.values() for name in source.names))
    columns = sheet.load(names + [f"{name}.mask" for name in names if f"{name}.mask" in sheet.names])
    return measure({name: _masked(columns, name) for name in names}, sources, sheet.decimal)


def _masked(columns: Mapping[str, Any], name: str) -> Any:
    """A column, with the mask that astropy may have saved beside it."""
    if f"{name}.mask" not in columns:
        return columns[name]
    mask = np.asarray(columns[f"{name}.mask"])
    return np.ma.array(np.asarray(columns[name]), mask=mask if mask.dtype.kind in "bfiu" else mask == "True")


def _report(name: str, sources: dict[str, Source]) -> None:
    log.info("%s: %s", name, "  ".join(f"{role}={source}" for role, source in sources.items()))


def _require_rows(rows: int) -> None:
    limits.require(rows, limits.STARS, "rows", "Split the catalogue by region, or thin it.")


def _require_room(rows: int, columns: int) -> None:
    _require_rows(rows)
    require_memory(rows * columns * _BYTES_PER_CELL)


def _sha256(path: Path) -> str:
    digest, size = hashlib.sha256(), path.stat().st_size
    with path.open("rb") as file:
        for start in range(0, size, _WINDOW):  # mapping spares the copy that reading makes
            with mmap.mmap(
                file.fileno(), min(_WINDOW, size - start), access=mmap.ACCESS_READ, offset=start
            ) as part:
                digest.update(part)
    return digest.hexdigest()


@contextmanager
def _naming(name: str | Path) -> Iterator[None]:
    """Turn whatever goes wrong with a file into a message that names it."""
    try:
        yield
    except DustError as error:
        raise DustError(f"{name}: {error}") from error
    except Exception as error:  # each reader has exceptions of its own for a damaged file
        if isinstance(error, MemoryError) or re.search("allocate memory|start new thread", str(error)):
            raise DustError(
                f"{name}: it does not fit in memory. Cut it down, or allow more memory."
            ) from error
        if isinstance(error, ImportError):
            raise DustError(f"{name}: {error}. Install it, or save the table as CSV.") from error
        if isinstance(error, PermissionError):
            raise DustError(f"{name}: you may not read it. Check its permissions.") from error
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise DustError(
            f"{name}: it cannot be read ({cause}). Check that it is whole, or save it anew."
        ) from error
