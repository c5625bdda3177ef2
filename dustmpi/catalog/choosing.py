"""How each kind of table becomes stars. Tables of one catalogue and the same headings are a kind."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

from dustmpi.catalog.bands import Band, conversion
from dustmpi.catalog.listing import Input
from dustmpi.catalog.measures import conversions_of
from dustmpi.catalog.roles import report_sources, star_sources
from dustmpi.catalog.scanning import Cut, Recipe
from dustmpi.catalog.selection import usable_stars
from dustmpi.catalog.sheet import Sheet
from dustmpi.errors import DustError


class Chooser:
    """It reports each choice, so only rank 0 uses it."""

    def __init__(self, inputs: list[Input]) -> None:
        self._inputs = inputs
        self.mappings: list[list[dict[str, str]]] = [[] for _ in inputs]  # role → column, for each kind
        self.bands: list[list[Band]] = [[] for _ in inputs]

    @property
    def band(self) -> str | None:
        """That of the map."""
        return next((band.name for bands in self.bands for band in bands if band.name), None)

    def recipe(self, sheet: Sheet, origin: int) -> Recipe:
        """For tables like this one, in the catalogue of this number."""
        source = self._inputs[origin]
        options, own = source.options, source.settings
        with sheet.explaining_errors(), self._advising_for_file():
            sources, notes, heading = star_sources(sheet, options)
            cut = Cut(where, where.columns_in(sheet.names)) if (where := options.condition) else None
        mapping = {role: str(each) for role, each in sources.items()}
        if mapping not in self.mappings[origin]:
            self.mappings[origin].append(mapping)
            report_sources(
                source.name + f" ({len(source.files):,} files)" * (len(source.files) > 1), sources, notes
            )
        column, scale = sources["extinction"].name, options.extinction_scale
        band = Band(
            source.name, column, heading, options.band, scale, "band" in own, "extinction_scale" in own
        )
        factor = conversion(band, [each for bands in self.bands for each in bands])
        self.bands[origin].append(band)
        return Recipe(conversions_of(sources), partial(usable_stars, options=options, factor=factor), cut)

    def columns(self, *origins: int) -> dict[str, str]:
        """The column of each role, in these catalogues."""
        mappings = [mapping for origin in origins for mapping in self.mappings[origin]]
        return {
            role: " or ".join(dict.fromkeys(mapping[role] for mapping in mappings if role in mapping))
            for role in dict.fromkeys(role for mapping in mappings for role in mapping)
        }

    @contextmanager
    def _advising_for_file(self) -> Iterator[None]:
        try:
            yield
        except DustError as error:
            if len(self._inputs) == 1 or "--" not in str(error):
                raise
            raise DustError(
                f"{error}\nTo give a flag for one catalogue alone, put --for-file FILE before it."
            ) from error
