"""From files or tables to stars: choose the columns, scan the rows, judge the values, and keep a record.

Plain FITS, HDF5 and Parquet files are *divisible*: each rank scans its own run of their pieces. Rank 0 alone
decides and speaks, from the tallies of all, so the outcome does not depend on the number of ranks.
"""

import hashlib
import json
import logging
import os
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import asdict
from functools import partial
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from dustmpi.catalog.formats import binary_format, locate, naming, open_sheet
from dustmpi.catalog.formats.in_memory import MemorySheet
from dustmpi.catalog.measures import conversions_of
from dustmpi.catalog.memory import require_memory, require_room, require_rows
from dustmpi.catalog.options import CatalogOptions
from dustmpi.catalog.repeats import find_repeats
from dustmpi.catalog.roles import report_sources, star_sources
from dustmpi.catalog.scanning import Recipe, Scanner, Store, Tally
from dustmpi.catalog.selection import usable_stars
from dustmpi.catalog.sheet import Sheet
from dustmpi.errors import DustError
from dustmpi.runtime import ALONE, Team
from dustmpi.units import Array

log = logging.getLogger(__name__)

Name = str | Path | None  # a file, or None for a table in memory

_STAR_BYTES = 56
_MOST_THREADS = 4
_NO_STARS = {
    "xyz": np.empty((0, 3)),
    "extinction": np.empty(0),
    "extinction_error": np.empty(0),
    "distance_error": np.empty(0),
    "row": np.empty(0, np.int64),
}


def read_stars(names: Sequence[str | Path], options: CatalogOptions, team: Team) -> dict[str, Any]:
    """The fields of this rank's share of the `Catalog` that these files make together. Collective.

    On several ranks, the files must be divisible.
    """
    with closing(_OpenTable()) as tables:
        reading = _Reading(tables, options, team)
        if team.on_root(lambda: are_binary(names)):
            reading.add_divided(names)
        else:
            for name in names:
                reading.add_whole(name)
        return reading.fields([str(name) for name in names])


def table_stars(table: Any, options: CatalogOptions) -> dict[str, Any]:
    """The fields of the `Catalog` in a table in memory."""
    reading = _Reading(_OpenTable(MemorySheet(table)), options, ALONE)
    reading.add_whole(None)
    fields = reading.fields([])
    digest = hashlib.sha256()
    for name in _NO_STARS:
        digest.update(fields.get(name, b""))
    fields["provenance"]["checksum"] = digest.hexdigest()
    return fields


class _OpenTable:
    """Keeps the table that was last asked for open, and no other: a catalogue may be thousands of files."""

    def __init__(self, in_memory: Sheet | None = None) -> None:
        self._name: Name = None
        self._sheet = in_memory
        self._stack = ExitStack()

    def __getitem__(self, name: Name) -> Sheet:
        if name is not None and name != self._name:
            self.close()
            self._sheet = self._stack.enter_context(open_sheet(locate(name)))
            self._name = name
        assert self._sheet is not None
        return self._sheet

    def close(self) -> None:
        self._name = None
        self._stack.close()


def are_binary(names: Sequence[str | Path]) -> bool:
    """Whether all the files are in binary formats. Also refuses one that is absent, or is listed twice."""
    if not names:
        raise DustError("no catalogue is given. Name one file or several.")
    formats = {}
    for name in names:
        with naming(name):
            path = locate(name).resolve()
            if path in formats:
                raise DustError("it is listed twice, which would count each star twice. List it once.")
            formats[path] = binary_format(path)
    return all(formats.values())


class _Reading:
    """The stars of the tables read so far. All but the columns' record and the band is kept on every rank."""

    def __init__(self, tables: _OpenTable, options: CatalogOptions, team: Team) -> None:
        self.tables = tables
        self.options = options
        self.team = team
        self.store = Store()
        threads = min(os.cpu_count() or 1, _MOST_THREADS) if team.size == 1 else 1
        self.scanner = Scanner(partial(usable_stars, options=options), self.store, threads)
        self.rows = 0
        self.kept = 0
        self.dropped = Counter[str]()
        self.have_distance_errors: set[bool] = set()  # for the tables that gave stars
        self.mappings: list[dict[str, str]] = []  # role → column, for each kind of table
        self.band: str | None = None

    def add_whole(self, name: Name) -> None:
        """Add a table that this process reads alone."""
        with naming(name):
            sheet = self.tables[name]
            require_rows(self.rows + sheet.rows)
            require_room(sheet.rows, columns=1)
        recipe = self._choose(name)
        with naming(name):
            require_room(0 if sheet.edges else sheet.rows, len(recipe.conversions))
            require_memory((self.store.count + sheet.rows) * _STAR_BYTES)
            self.store.reserve(sheet.rows)
        self._add([name], [recipe], [sheet.pieces], [self.rows])

    def add_divided(self, names: Sequence[str | Path]) -> None:
        """Add divisible files. A piece goes to the rank whose even share of all the rows holds its middle."""

        def edges_of(name: str | Path) -> list[int]:
            with naming(name):
                return self.tables[name].edges or [0, self.tables[name].rows]

        self.team.together(lambda: edges_of(names[0]))  # so that all import the format's library at once
        own_files = names[self.team.local_slice(len(names))]
        edges = self._joined(lambda: [edges_of(name) for name in own_files])
        starts = list(accumulate((file[-1] for file in edges), initial=0))
        own = self.team.local_slice(starts[-1])
        pieces = []
        rows = 0
        for start, file in zip(starts, edges, strict=False):
            middles = start + (np.array(file[:-1]) + file[1:]) // 2
            first, last = np.searchsorted(middles, [own.start, own.stop])
            pieces.append(range(first, last))
            rows += file[last] - file[first]

        def reserve() -> None:
            with naming(_title(names)):
                require_rows(starts[-1])
                require_memory(rows * _STAR_BYTES)
            self.store.reserve(rows)

        self.team.together(reserve)
        recipes = self.team.on_root(lambda: [self._choose(name) for name in names])
        self._add(names, recipes, pieces, starts)

    def fields(self, files: list[str]) -> dict[str, Any]:
        absent = "" if self.have_distance_errors == {True} else "distance_error"
        stars = {name: self.store.take(name, empty) for name, empty in _NO_STARS.items() if name != absent}
        repeats = find_repeats(stars["xyz"], self.team, self.scanner.threads)
        repeated_rows = self.team.concatenate(stars["row"][repeats])
        if self.options.drop_repeats and len(repeated_rows):
            stars = {name: np.delete(values, repeats, axis=0) for name, values in stars.items()}
            self.kept -= len(repeated_rows)
            self.dropped["repeats (--drop-repeats)"] = len(repeated_rows)
        with naming(_title(files)):
            return stars | {"provenance": self.team.on_root(lambda: self._provenance(files, repeated_rows))}

    def _choose(self, name: Name) -> Recipe:
        """Choose and report a table's columns, and refuse what can be refused before it is scanned."""
        with naming(name), self.tables[name].with_caveats(name):
            sources, notes, band = star_sources(self.tables[name], self.options)
            mapping = {role: str(source) for role, source in sources.items()}
            if mapping not in self.mappings:
                self.mappings.append(mapping)
                report_sources(str(name or "Table"), sources, notes)
            if band and self.band and band != self.band:
                raise DustError(
                    f"its extinction is in the band {band}, and that of the files before it in {self.band}. "
                    "Convert them to one band, or say that they agree with --band."
                )
            self.band = self.band or band
            return Recipe(conversions_of(sources))

    def _add(
        self, names: Sequence[Name], recipes: list[Recipe], pieces: list[range], starts: list[int]
    ) -> None:
        """Scan this rank's `pieces` of each table until the recipes stand. Rows count from `starts`."""
        count = self.store.count
        while True:
            self.store.count = count
            tallies = self._scan(names, recipes, pieces, starts)
            revised = list(map(Recipe.revised, recipes, tallies))
            if [recipe.conversions for recipe in revised] == [recipe.conversions for recipe in recipes]:
                break
            recipes = revised
        self.team.on_root(lambda: list(map(self._judge, names, recipes, tallies)))
        for recipe, tally in zip(recipes, tallies, strict=True):
            self.rows += tally.rows
            self.kept += tally.kept
            self.dropped.update(tally.dropped)
            if tally.kept:
                self.have_distance_errors.add(recipe.has_distance_errors)

    def _scan(
        self, names: Sequence[Name], recipes: list[Recipe], pieces: list[range], starts: list[int]
    ) -> list[Tally]:
        """The tally of each whole table."""

        def scan(index: int) -> Tally:
            with naming(names[index]):
                return self.scanner.scan(
                    self.tables[names[index]], recipes[index], pieces[index], starts[index]
                )

        tallies = [recipe.empty_tally() for recipe in recipes]
        own = [index for index in range(len(names)) if pieces[index]]
        for index, tally in self._joined(lambda: list(zip(own, map(scan, own), strict=True))):
            tallies[index].add(tally)
        return tallies

    def _joined(self, action: Callable[[], list[Any]]) -> list[Any]:
        """What an action gives on each rank, in rank order."""
        return [item for share in self.team.allgather(self.team.together(action)) for item in share]

    def _judge(self, name: Name, recipe: Recipe, tally: Tally) -> None:
        with naming(name):
            require_rows(self.rows + tally.rows)
            recipe.judge(tally)
            if recipe.has_distance_errors or not tally.rows:
                return
            if self.options.max_distance_error:
                raise DustError(
                    "--max-distance-error needs errors. Name them with --column distance_error=NAME."
                )
            if self.options.min_parallax_snr and any(one.role == "parallax" for one in recipe.conversions):
                log.warning("the parallaxes have no errors, so --min-parallax-snr cannot be applied.")

    def _provenance(self, files: list[str], repeated_rows: Array) -> dict[str, Any]:
        """Report the outcome, and give its record."""
        dropped = {reason: count for reason, count in self.dropped.items() if count}
        reasons = "; ".join(f"{count:,} {reason}" for reason, count in dropped.items())
        if not self.rows:
            raise DustError("it has no rows.")
        if not self.kept:
            raise DustError(
                f"none of the {self.rows:,} rows is usable: {reasons}. Check the columns and the cuts."
            )
        if len(self.have_distance_errors) > 1:
            log.warning("only some of the files have distance errors, so none are used.")
        band = f", band {self.band}" if self.band else ""
        kept = f"Kept {self.kept:,} of {self.rows:,} rows{band}."
        log.info("%s", f"{kept} Dropped: {reasons}." if reasons else kept)
        roles = dict.fromkeys(role for mapping in self.mappings for role in mapping)
        record = {
            "files": files,
            "columns": {
                role: " or ".join(
                    dict.fromkeys(mapping[role] for mapping in self.mappings if role in mapping)
                )
                for role in roles
            },
            "band": self.band,
            "rows": self.rows,
            "dropped": dropped,
            "options": json.loads(json.dumps(asdict(self.options))),
        }
        if len(repeated_rows) and not self.options.drop_repeats:
            record["warning"] = (
                f"{len(repeated_rows):,} star(s) of the catalogue repeat the position of an earlier one, "
                f"first in row {repeated_rows[0] + 1:,}. Each counts as a new star, which misleads the fit "
                "and shrinks the errors. Add --drop-repeats to keep the first of each."
            )
            log.warning("%s", record["warning"])
        return record


def _title(names: Sequence[str | Path]) -> Name:
    return f"{len(names)} files" if len(names) > 1 else next(iter(names), None)
