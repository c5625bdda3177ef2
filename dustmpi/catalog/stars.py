"""The stars that a map is made from."""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, TypeVar

import numpy as np

from dustmpi.catalog import reading
from dustmpi.catalog.arrays import as_floats
from dustmpi.catalog.checksum import start_checksum
from dustmpi.catalog.listing import list_inputs
from dustmpi.catalog.options import CatalogOptions
from dustmpi.catalog.points import is_position_table, table_positions
from dustmpi.catalog.subsampling import drawn_stars
from dustmpi.catalog.writing import write_table
from dustmpi.errors import DustError
from dustmpi.runtime import ALONE, Shared, Team, limits
from dustmpi.units import Array, distance_of, to_galactic

if TYPE_CHECKING:
    from astropy.table import Table

log = logging.getLogger(__name__)

_UNEVEN = 1.25  # the largest share over the mean, beyond which the stars are dealt again
Paths = str | Path | Iterable[str | Path]


@dataclass(frozen=True, eq=False)
class Catalog:
    """N usable stars."""

    xyz: Array  #: (N, 3) heliocentric Galactic positions, pc
    extinction: Array  #: mag
    extinction_error: Array  #: mag
    distance_error: Array | None = None  #: pc
    row: Array = field(default_factory=lambda: np.empty(0, np.int64))  #: in the input, from 0
    provenance: dict[str, Any] = field(default_factory=dict)  #: plain JSON values, stored in the map
    origin: Array | None = None  #: which catalogue each star is from, from 0; None if there is only one

    def __post_init__(self) -> None:
        if is_position_table(self.xyz):
            object.__setattr__(self, "xyz", table_positions(self.xyz))
        xyz = self._convert("xyz", "pc")
        if xyz.ndim != 2 or xyz.shape[1] != 3:
            raise DustError(f"xyz must have the shape (N, 3), not {xyz.shape}.")
        self._convert("extinction", "mag")
        errors = self._convert("extinction_error", "mag")
        object.__setattr__(self, "row", np.asarray(self.row) if len(self.row) else np.arange(len(xyz)))
        if self.distance_error is not None and self._convert("distance_error", "pc").min(initial=0) < 0:
            raise DustError("distance_error must not be negative.")
        if self.origin is not None:
            object.__setattr__(self, "origin", origin := np.asarray(self.origin))
            if (
                origin.dtype.kind not in "iu"
                or not 0 <= origin.min(initial=0) <= origin.max(initial=0) < limits.CATALOGS
            ):
                raise DustError(
                    f"origin must hold whole numbers from 0 to {limits.CATALOGS - 1}, one for each star."
                )
        for name in ("extinction", "extinction_error", "distance_error", "row", "origin"):
            values = getattr(self, name)
            if values is not None and values.shape != (len(xyz),):
                raise DustError(f"{name} must have the shape ({len(xyz)},), as xyz does, not {values.shape}.")
        if errors.min(initial=1) <= 0:
            raise DustError(f"extinction_error must be above 0; that of star {errors.argmin()} is not.")
        if not xyz[xyz[:, 0] == 0].any(axis=1).all():
            raise DustError("xyz puts a star at the Sun. Every distance must be above 0.")

    def _convert(self, name: str, unit: str) -> Array:
        """Make a field a plain array of finite floats."""
        values = getattr(self, name)
        try:
            values = np.ascontiguousarray(as_floats(values, unit))
        except (AttributeError, TypeError, ValueError) as error:
            raise DustError(f"{name} must be an array of numbers in {unit}: {error}") from None
        if not np.isfinite(values).all():
            star = np.argwhere(~np.isfinite(values))[0, 0]
            raise DustError(f"{name} of star {star} is not finite. Catalog.from_table drops such rows.")
        object.__setattr__(self, name, values)
        return values

    @classmethod
    def read(cls, paths: Paths, **options: Any) -> Self:
        """The usable stars of files, folders or patterns. `options` are the fields of `CatalogOptions`."""
        return cls._read_share(paths, ALONE, options)

    @classmethod
    def from_table(cls, table: Any, **options: Any) -> Self:
        """Like `read`, for a table in memory: an astropy table, a pandas frame, or a dict of columns."""
        chosen = CatalogOptions.create(**options)
        catalog = cls(**reading.table_stars(table, chosen))
        chosen.require_effect(options, catalog.provenance["columns"])
        return _thinned(catalog, chosen, ALONE)

    @classmethod
    def _read_share(cls, paths: Paths, team: Team, options: dict[str, Any]) -> Self:
        if is_position_table(paths):
            raise DustError("Catalog.read takes the names of files. For a table, use Catalog.from_table.")
        names = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
        chosen = CatalogOptions.create(**options)
        inputs = team.on_root(lambda: list_inputs(names, chosen))
        # A survey's folder can hold terabytes, of which few columns are read.
        checksum = None if any(each.is_listed for each in inputs) else start_checksum(names, team)
        fields = reading.read_stars(inputs, chosen, team)
        catalog = _evened(team.together(lambda: cls(**fields)), team)
        chosen.require_effect(options, catalog.provenance["columns"])
        catalog = _thinned(catalog, chosen, team)
        if checksum:
            catalog.provenance["checksum"] = checksum()
        return catalog

    def to_table(self) -> "Table":
        """An astropy table whose columns are named for their roles."""
        from astropy.table import Table

        l, b, distance = to_galactic(self.xyz)
        table = Table([l, b, distance], names=["l", "b", "distance"], units=["deg", "deg", "pc"])
        for name, unit in (("distance_error", "pc"), ("extinction", "mag"), ("extinction_error", "mag")):
            if getattr(self, name) is not None:
                table[name] = getattr(self, name)
                table[name].unit = unit
        if self.origin is not None:
            table["origin"] = self.origin
        return table

    def write(self, path: str | Path, overwrite: bool = False) -> None:
        """Save `to_table()` in the format that the suffix names."""
        if self.origin is not None:
            log.warning(
                "%s will read back as one catalogue. To keep their systematics apart, write each.", path
            )
        write_table(self.to_table(), path, overwrite=overwrite)

    def __len__(self) -> int:
        return len(self.xyz)

    @property
    def distance(self) -> Array:
        return distance_of(self.xyz)

    def select(self, index: Array | slice) -> Self:
        """The stars that a mask, a slice or an array of positions picks."""
        return replace(
            self,
            xyz=self.xyz[index],
            extinction=self.extinction[index],
            extinction_error=self.extinction_error[index],
            distance_error=None if self.distance_error is None else self.distance_error[index],
            row=self.row[index],
            origin=None if self.origin is None else self.origin[index],
        )


AnyCatalog = Catalog | Shared[Catalog]  # whole on every rank, or shared among them
Stars = TypeVar("Stars", bound=Catalog)


def require_stars(catalog: Any) -> None:
    """Check the first argument of a Python call."""
    if not isinstance(catalog, Catalog | Shared) or not len(catalog):
        raise DustError("the first argument must be a Catalog with stars in it, as Catalog.read(path) gives.")


def read_share(paths: Paths, team: Team, **options: Any) -> Catalog:
    """This rank's share of `Catalog.read(paths, **options)`, which may be empty. Collective.

    The shares, joined in rank order, are that catalogue, and each has its provenance.
    """
    return Catalog._read_share(paths, team, options)


def subsample(catalog: Stars, count: int, *, by: str = "uniform", seed: int = 0) -> Stars:
    """`count` stars in their order, drawn without replacement as in the paper.

    With `by="rank"`, each draw picks a star with a probability proportional to the rank of its attenuation.
    """
    return _thinned(catalog, CatalogOptions(subsample=count, subsample_by=by, subsample_seed=seed), ALONE)


def _evened(catalog: Stars, team: Team) -> Stars:
    """This rank's even share, where files that cannot be divided have left the shares uneven. Collective."""
    shared = Shared.joining(catalog, team)
    if np.diff(shared.edges).max() * team.size <= _UNEVEN * len(shared):
        return catalog
    return shared.select(team.local_slice(len(shared)))


def _thinned(catalog: Stars, options: CatalogOptions, team: Team) -> Stars:
    """This rank's share of the subsample, if one is asked for. Collective."""
    count = options.subsample
    if count is None:
        return catalog
    total = sum(team.allgather(len(catalog)))
    if count >= total:
        if team.is_root:
            log.info("The subsample of %s takes all %s stars.", f"{count:,}", f"{total:,}")
        return catalog
    by = options.subsample_by
    drawn = catalog.select(drawn_stars(catalog.extinction, count, by, options.subsample_seed, team))
    if team.is_root:
        log.info("Drew %s of %s stars (%s, seed %d).", f"{count:,}", f"{total:,}", by, options.subsample_seed)
    dropped = dict(catalog.provenance.get("dropped", {}))
    dropped["not in the subsample"] = dropped.get("not in the subsample", 0) + total - count
    return replace(drawn, provenance={**catalog.provenance, "dropped": dropped})
