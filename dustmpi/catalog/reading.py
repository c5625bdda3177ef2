"""From files or tables to stars: choose the columns, scan the rows, judge the values, and keep a record.

The files stand in a line, and each rank scans an even run of their bytes. Plain FITS, HDF5 and Parquet files
are *divisible*, into pieces; any other goes whole to one rank. Rank 0 alone decides and speaks, from the
tallies of all, so the outcome does not depend on the number of ranks.
"""

import hashlib
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from dustmpi.catalog.choosing import Chooser
from dustmpi.catalog.derived import with_derived
from dustmpi.catalog.formats import binary_format, locate, naming, open_sheet
from dustmpi.catalog.formats.in_memory import MemorySheet
from dustmpi.catalog.listing import Input
from dustmpi.catalog.memory import require_room, require_rows
from dustmpi.catalog.options import CatalogOptions
from dustmpi.catalog.provenance import provenance_of
from dustmpi.catalog.repeats import find_repeats
from dustmpi.catalog.scanning import JUDGED_ROWS, Job, Recipe, Store, Tally, in_order
from dustmpi.catalog.sheet import Heading, Sheet
from dustmpi.catalog.sources import MEASURED
from dustmpi.errors import DustError
from dustmpi.runtime import ALONE, Team, progress
from dustmpi.units import Array

log = logging.getLogger(__name__)

Kind = tuple[int, tuple[Heading, ...]]  # a catalogue's number, and a table's headings

_MOST_THREADS = 4
_FEWEST_JUDGED = 32  # rows of each of many files
_ODD = 100  # A file whose values are so many times smaller or larger than the others' is judged alone.
_NO_STARS = {
    "xyz": np.empty((0, 3)),
    "extinction": np.empty(0),
    "extinction_error": np.empty(0),
    "distance_error": np.empty(0),
    "row": np.empty(0, np.int64),
}


def read_stars(inputs: list[Input], options: CatalogOptions, team: Team) -> dict[str, Any]:
    """The fields of this rank's share of the `Catalog` that the inputs make together. Collective."""
    with closing(_Reading(inputs, team)) as reading:
        return reading.fields(options)


def table_stars(table: Any, options: CatalogOptions) -> dict[str, Any]:
    """The fields of the `Catalog` in a table in memory."""
    if options.for_file:
        raise DustError("for_file would have no effect on one table. Give its settings as keywords.")
    fields = _Reading([Input("Table", [None], [1], options)], ALONE, MemorySheet(table)).fields(options)
    digest = hashlib.sha256()
    for name in _NO_STARS:
        digest.update(fields.get(name, b""))
    fields["provenance"]["checksum"] = digest.hexdigest()
    return fields


@dataclass
class _File:
    name: str | None  # None for a table in memory
    origin: int  # the number of its catalogue
    start: int  # where it stands in the line, in bytes
    size: int
    kind: Kind | None = None
    tally: Tally | None = None  # of all its rows; None if its kind had no recipe
    stored: list[slice] = field(default_factory=list)  # where this rank's store has its stars


class _Reading:
    """Collective. A scan is made again if it meets a new kind of table, or shows a recipe to be wrong."""

    def __init__(self, inputs: list[Input], team: Team, in_memory: Sheet | None = None) -> None:
        self.inputs, self.team, self.chooser = inputs, team, Chooser(inputs)
        self.threads = min(os.cpu_count() or 1, _MOST_THREADS) if team.size == 1 else 1
        self.files: list[_File] = []
        self.bytes = 0
        for origin, source in enumerate(inputs):
            for name, size in zip(source.files, source.sizes, strict=True):
                self.files.append(_File(name, origin, self.bytes, size))
                self.bytes += size + 1
        self.recipes: dict[Kind, Recipe] = {}
        self.store = Store()
        self._in_memory, self._stack = in_memory, ExitStack()
        self._open: tuple[_File, Sheet] | None = None

    def close(self) -> None:
        self._open = None
        self._stack.close()

    def fields(self, options: CatalogOptions) -> dict[str, Any]:
        expected = self._choose(
            [[file for file in self.files if file.origin == n] for n in range(len(self.inputs))]
        )
        self.team.together(lambda: self._reserve(expected))
        while not self._scan():
            pass
        self.team.on_root(self._judge)
        stars = self._stars()
        repeats = find_repeats(stars["xyz"], self.team)
        repeated_rows = self.team.concatenate(stars["row"][repeats])
        if options.drop_repeats and len(repeated_rows):
            stars = {name: np.delete(values, repeats, axis=0) for name, values in stars.items()}
        tallies = [file.tally for file in self.files if file.tally]
        record = self.team.on_root(
            lambda: provenance_of(self.inputs, self.chooser, tallies, repeated_rows, options)
        )
        return stars | {"provenance": record}

    def _stars(self) -> dict[str, Array]:
        """Those in the store, with their rows counted on through all the files."""
        has_errors = {
            self.recipes[kind].has_distance_errors
            for kind, files in self._kinds().items()
            if _pooled(files).kept
        }
        if len(has_errors) > 1 and self.team.is_root:
            log.warning("only some of the files have distance errors, so none are used.")
        names = [name for name in _NO_STARS if name != "distance_error" or has_errors == {True}]
        stars = {name: self.store.take(name, _NO_STARS[name]) for name in names}
        origin, first = np.empty(len(stars["row"]), np.uint8), 0
        for file in self.files:
            for rows in file.stored:
                stars["row"][rows] += first
                origin[rows] = file.origin
            first += file.tally.rows if file.tally else 0
        return stars | ({"origin": origin} if len(self.inputs) > 1 else {})

    def _sheet(self, file: _File) -> Sheet:
        """The last one stays open, and no other: a catalogue may be thousands of files."""
        if self._open is None or self._open[0] is not file:
            self.close()
            sheet = self._in_memory or self._stack.enter_context(open_sheet(locate(str(file.name))))
            self._open = file, with_derived(sheet, self.inputs[file.origin].mentions, file.name)
        return self._open[1]

    def _choose(self, groups: list[list[_File]]) -> int:
        """A recipe for the largest file of each group. Returns how many rows they have, if none is cut."""

        def choose() -> tuple[dict[Kind, Recipe], int]:
            recipes, rows = {}, 0
            for files in groups:
                file = max(files, key=lambda file: file.size)
                with naming(file.name):
                    sheet = self._sheet(file)
                    if not self.inputs[file.origin].options.where:
                        rows += sheet.rows * sum(each.size for each in files) // max(file.size, 1)
                    require_rows(rows)
                    require_room(0 if sheet.edges and not rows else sheet.rows // self.team.size, columns=1)
                    recipes[file.origin, tuple(sheet.headings)] = self.chooser.recipe(sheet, file.origin)
            return recipes, rows

        recipes, rows = self.team.on_root(choose)
        self.recipes |= recipes
        return rows

    def _reserve(self, rows: int) -> None:
        with naming(self._title):
            self.store.reserve(rows // self.team.size)

    @property
    def _title(self) -> str | None:
        return f"{len(self.files):,} files" if len(self.files) > 1 else self.files[0].name

    def _scan(self) -> bool:
        """Fill the store and the files' tallies. Returns whether the recipes stood."""
        self.store.count = 0
        for file in self.files:
            file.kind, file.tally, file.stored = None, None, []
        with progress.stage("read", self.bytes / self.team.size):
            own = self.team.together(self._scan_own)
        for number, kind, tally in (item for share in self.team.allgather(own) for item in share):
            file = self.files[number]
            file.kind, file.tally = kind, _sum(file.tally, tally)
        if new := [files for kind, files in self._kinds().items() if kind not in self.recipes]:
            self._choose(new)
            return False
        before = self.recipes
        self.recipes = {kind: before[kind].revised(_pooled(files)) for kind, files in self._kinds().items()}
        return all(before[kind].conversions == recipe.conversions for kind, recipe in self.recipes.items())

    def _scan_own(self) -> list[tuple[int, Kind, Tally | None]]:
        """For each file that this rank has a part of: its number, its kind, and the tally of that part."""
        found: dict[int, tuple[Kind, Tally | None]] = {}
        for number, (kept, seen) in in_order(self._jobs(found), self.threads):
            file, (kind, tally) = self.files[number], found[number]
            file.stored.append(slice(self.store.count, self.store.count + seen.kept))
            with naming(self._title):
                self.store.append(
                    kept, (file.start + file.size + 1) * self.team.size / self.bytes - self.team.rank
                )
            found[number] = kind, _sum(tally, seen)
        return [(number, *outcome) for number, outcome in found.items()]

    def _jobs(self, found: dict[int, tuple[Kind, Tally | None]]) -> Iterator[tuple[int, Job]]:
        """Those of this rank, each with its file's number. A file is entered in `found` as it is opened."""
        kind: Kind = -1, ()
        for number, file in enumerate(self.files):
            with naming(file.name):
                if not (pieces := self._own_pieces(file)):
                    continue
                sheet = self._sheet(file)
                if kind != (file.origin, tuple(sheet.headings)):  # else one copy of them serves the next too
                    kind = file.origin, tuple(sheet.headings)
                    recipe = self.recipes.get(kind)
                found[number] = kind, recipe.empty_tally(sheet.caveats) if recipe else None
                if recipe is None:
                    continue
                if not sheet.edges:
                    require_room(sheet.rows, len(recipe.conversions))
                judged = max(JUDGED_ROWS // len(self.inputs[file.origin].files), _FEWEST_JUDGED)
                for piece in pieces:
                    for job in recipe.jobs(sheet, piece, judged):
                        yield number, naming(file.name)(job)
                    progress.advance(file.size / len(sheet.pieces))

    def _own_pieces(self, file: _File) -> list[int]:
        """A piece goes to the rank whose run of the line holds its middle; a whole file, its start."""

        def owner(share: float) -> int:
            return int((file.start + share * file.size) * self.team.size / self.bytes)

        if not owner(0) <= self.team.rank <= owner(1):
            return []
        if owner(0) == owner(1) or not binary_format(locate(str(file.name))):
            return list(self._sheet(file).pieces) if owner(0) == self.team.rank else []
        edges = self._sheet(file).edges or [0, 0]
        middles = ((first + last) / 2 / max(edges[-1], 1) for first, last in pairwise(edges))
        return [piece for piece, middle in enumerate(middles) if owner(middle) == self.team.rank]

    def _kinds(self) -> dict[Kind, list[_File]]:
        kinds: dict[Kind, list[_File]] = {}
        for kind, files in groupby(self.files, lambda file: file.kind):
            assert kind is not None
            kinds.setdefault(kind, []).extend(files)
        return kinds

    def _judge(self) -> None:
        for kind, files in self._kinds().items():
            recipe, tally, source = self.recipes[kind], _pooled(files), self.inputs[kind[0]]
            for file in files:
                for warning in file.tally.warnings.values() if file.tally else ():
                    log.warning("%s: %s", file.name or source.name, warning)
            for file in _odd_ones(files, recipe):
                with naming(file.name):
                    recipe.judge(_pooled([file]))
            with naming(files[0].name if len(files) == 1 else source.name):
                recipe.judge(tally)
                if recipe.has_distance_errors or not tally.measured:
                    continue
                if source.options.max_distance_error:
                    raise DustError(
                        "--max-distance-error needs errors. Name them with --column distance_error=NAME."
                    )
                if source.options.min_parallax_snr and any(
                    one.role == "parallax" for one in recipe.conversions
                ):
                    log.warning("the parallaxes have no errors, so --min-parallax-snr cannot be applied.")


def _sum(first: Tally | None, later: Tally | None) -> Tally | None:
    return Tally.of([first, later]) if first and later else later


def _pooled(files: list[_File]) -> Tally:
    return Tally.of([file.tally for file in files if file.tally])


def _odd_ones(files: list[_File], recipe: Recipe) -> list[_File]:
    """Those that may be in another unit than the rest."""
    measured = [conversion.role in MEASURED for conversion in recipe.conversions]
    files = [file for file in files if file.tally and file.tally.kept]
    if len(files) < 2:
        return []
    largest = [[found.most for found in file.tally.extremes] for file in files if file.tally]
    sizes = np.abs(largest)[:, measured]
    typical = np.quantile(sizes, 0.5, axis=0, method="higher")
    is_odd = ((sizes < typical / _ODD) | (sizes > typical * _ODD)).any(axis=1)
    return [file for file, odd in zip(files, is_odd, strict=True) if odd]
