"""A map's values as new columns of a table."""

import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dustmpi.errors import DustError
from dustmpi.maps.distributions import LEVELS_ONLY
from dustmpi.maps.dustmap import MODES, DustMap
from dustmpi.maps.footprint import grey_at
from dustmpi.options import Options, option
from dustmpi.units import Array

log = logging.getLogger(__name__)

_DENSITY_ONLY = "std_ratio", "log_std", *LEVELS_ONLY  # these have no counterpart for the extinction
_OF_POSITION = {  # with their units
    "resolution": ("pc", "spacing of the map's nodes at this position"),
    "trusted_distance": ("pc", "how far the map can be trusted in this direction"),
    "trusted": (None, "whether the position is within that distance, and the stars can place the dust there"),
}
_USUAL_PERCENTILES = (16.0, 50.0, 84.0)
_DESCRIPTIONS = {
    "mean": "mean of",
    "std": "standard deviation of",
    "std_ratio": "posterior over prior standard deviation of",
    "log_std": "standard deviation of the logarithm of",
    "median": "median of",
    "best": "median of",
    "percentile": "percentile {} of",
}
_QUANTITIES = {  # by unit
    "mag": "the extinction from the Sun",
    "1/pc": "the dust density, as attenuation per pc",
    None: "the dust density",
}


@dataclass(frozen=True, kw_only=True)
class ColumnOptions(Options):
    mode: tuple[str, ...] | None = option(
        None,
        "what to add (default: mean, std and std_ratio, as far as the map has them; for a positive map, "
        "median, log_std, resolution, trusted_distance and trusted too)",
        choices=tuple(MODES),
    )
    pct: tuple[float, ...] | None = option(
        None, "the percentiles of --mode percentile (default: 16 50 84)", metavar="P", at_least=0, at_most=100
    )
    integrated: bool | None = option(None, "add the extinction too (default: if the map can give it)")
    seed: int = option(0, "chooses the sample of --mode random_sample", metavar="N", at_least=0)
    prefix: str = option("dust_", "the start of the new columns' names", metavar="TEXT")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pct and "percentile" not in (self.mode or ()):
            raise DustError("--pct belongs to --mode percentile. Add that.")


def new_columns(dust: DustMap, xyz: Array, options: ColumnOptions, taken: Iterable[str] = ()) -> Any:
    """An astropy table of the map's values at (M, 3) positions in pc. `taken` are names not to be used."""
    from astropy.table import Column, Table

    wanted = _wanted(dust, options)
    _refuse_clashes(wanted, taken)
    _report_coverage(dust, xyz)
    table = Table()
    for name, (mode, integrated) in wanted.items():
        if mode in _OF_POSITION:
            (unit, description), values = _OF_POSITION[mode], dust.query_xyz(xyz, mode)
            table[name] = Column(
                _flags(values) if unit is None else values, unit=unit, description=description
            )
            continue
        unit = None if mode in _DENSITY_ONLY else "mag" if integrated else "1/pc"
        description = f"{_DESCRIPTIONS.get(mode, 'a sample of')} {_QUANTITIES[unit]}"
        for ending, values in _values(dust, xyz, mode, integrated, options):
            table[name + ending.replace(".", "_")] = Column(
                values, unit=unit, description=description.format(ending)
            )
    log.info(
        "Added %s",
        ", ".join(name + "…" * (mode in ("samples", "percentile")) for name, (mode, _) in wanted.items()),
    )
    return table


def _flags(trusted: Array) -> Array:
    if doubted := np.count_nonzero(trusted == 0):
        log.warning(
            "%s of %s rows are not trusted: they lie beyond the stars, or where those cannot place the dust.",
            f"{doubted:,}",
            f"{len(trusted):,}",
        )
    return (trusted == 1).astype(np.int16)


def _values(
    dust: DustMap, xyz: Array, mode: str, integrated: bool, options: ColumnOptions
) -> Iterator[tuple[str, Array]]:
    """The end of each column's name, and its values. Text formats hold no vectors, so each sample has one."""
    if mode == "percentile":
        percentiles = options.pct or _USUAL_PERCENTILES
        values = dust.query_xyz(xyz, mode, integrated, pct=list(percentiles))
        yield from zip((f"{pct:g}" for pct in percentiles), values.T, strict=True)
    elif mode == "samples":
        yield from ((f"_{n}", one) for n, one in enumerate(dust.query_xyz(xyz, mode, integrated).T))
    else:
        yield "", dust.query_xyz(xyz, mode, integrated, seed=options.seed)


def _wanted(dust: DustMap, options: ColumnOptions) -> dict[str, tuple[str, bool]]:
    """The mode and `integrated` of each new column. What was asked for by name must be there."""
    wanted = {}
    for integrated in (False,) if options.integrated is False else (False, True):
        for mode in options.mode or _usual_modes(dust, integrated):
            name = options.prefix + ("extinction" if integrated else "density")
            name += {"mean": "", "percentile": "_p"}.get(mode, f"_{mode}")
            name = options.prefix + mode if mode in _OF_POSITION else name
            if not (lack := dust.lacks(mode, integrated)):
                wanted[name] = mode, integrated
            elif integrated and mode in _DENSITY_ONLY:
                continue
            elif (options.mode or mode == "mean") and (options.integrated or not integrated):
                raise DustError(lack)
            elif mode not in _DENSITY_ONLY:
                log.warning("%s is left out: %s", name, lack)
    return wanted


def _usual_modes(dust: DustMap, integrated: bool) -> tuple[str, ...]:
    parameters = () if integrated else (dust.distribution.middle, dust.distribution.spread)
    return tuple(dict.fromkeys(("mean", "std", "std_ratio", *parameters, *LEVELS_ONLY)))


def _refuse_clashes(wanted: Iterable[str], taken: Iterable[str]) -> None:
    new = {name.lower() for name in wanted}  # FITS ignores case
    for name in taken:
        if re.sub(r"(?<=samples)_\d+$|(?<=_p)[\d_]+$", "", name.lower()) in new:
            raise DustError(f"the table already has a column '{name}'. Name the new ones with --prefix.")


def _report_coverage(dust: DustMap, xyz: Array) -> None:
    unusable = ~np.isfinite(xyz).all(axis=1)
    for rows, trouble in (
        (unusable, "have no usable position, and get NaN"),
        (np.isnan(dust.query_xyz(xyz)) & ~unusable, "are outside the map, and get NaN"),
        (grey_at(dust, xyz), "lie where the data do not inform the density"),
    ):
        if rows.any():
            log.warning("%s of %s rows %s.", f"{rows.sum():,}", f"{len(xyz):,}", trouble)
