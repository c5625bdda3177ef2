"""A map's values as new columns of a table."""

import logging
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dustmpi.catalog.points import DistanceErrors
from dustmpi.errors import DustError
from dustmpi.maps.answers import BEYOND, Answers, Flag
from dustmpi.maps.band_columns import BandOptions, NewColumn, dereddening, in_bands, to_a_v
from dustmpi.maps.distributions import LEVELS_ONLY
from dustmpi.maps.dustmap import MODES, DustMap
from dustmpi.options import option
from dustmpi.units import Array

log = logging.getLogger(__name__)

_DENSITY_ONLY = "std_ratio", "log_std", *LEVELS_ONLY  # these have no counterpart for the extinction
_OF_POSITION = {  # with their units
    "resolution": ("pc", "spacing of the map's nodes at this position"),
    "trusted_distance": ("pc", "how far the map can be trusted in this direction"),
    "trusted": (None, "whether the position is within that distance, and the stars can place the dust there"),
}
_DOUBTS = "total_std", "flag"  # the modes of a table alone
_TOTAL_DESCRIPTION = "standard deviation of the extinction, with the row's own distance error"
_TROUBLES = {
    Flag.BEYOND_TRUSTED: "are not trusted: they lie beyond the map's stars",
    Flag.PRIOR_DOMINATES: "lie where the data do not inform the density",
    Flag.UNPLACED: "are not trusted: they lie where the stars cannot place the dust",
    Flag.BEYOND_LAW: "are too blue, too red or too dimmed for Gaia's law, and get its nearest value",
}
_FLAG_DESCRIPTION = "0, or the sum of " + ", ".join(f"{flag:d} {str(flag.name).lower()}" for flag in Flag)
_USUAL_PERCENTILES = (16.0, 50.0, 84.0)
_DESCRIPTIONS = {
    "mean": "mean of",
    "std": "standard deviation of",
    "std_ratio": "posterior over prior standard deviation of",
    "log_std": "standard deviation of the logarithm of",
    "median": "median of",
    "best": "most probable value of",
    "percentile": "percentile {} of",
}
_QUANTITIES = {  # by unit
    "mag": "the extinction from the Sun",
    "1/pc": "the dust density, as attenuation per pc",
    None: "the dust density",
}


@dataclass(frozen=True, kw_only=True)
class ColumnOptions(BandOptions):
    mode: tuple[str, ...] | None = option(
        None,
        "what to add (default: mean, std, std_ratio, total_std and flag, as far as the map has them; for a "
        "positive map, median, log_std, resolution, trusted_distance and trusted too)",
        choices=(*MODES, *_DOUBTS),
    )
    pct: tuple[float, ...] | None = option(
        None, "the percentiles of --mode percentile (default: 16 50 84)", metavar="P", at_least=0, at_most=100
    )
    integrated: bool | None = option(None, "add the extinction too (default: if the map can give it)")
    beyond: str = option(
        "nan", "past the map's edge: no extinction, or hold the one at the edge", choices=BEYOND
    )
    seed: int = option(0, "chooses the sample of --mode random_sample", metavar="N", at_least=0)
    prefix: str = option("dust_", "the start of the new columns' names", metavar="TEXT")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pct and "percentile" not in (self.mode or ()):
            raise DustError("--pct belongs to --mode percentile. Add that.")
        if self.integrated is False and (self.bands or self.beyond == "hold"):
            raise DustError("--bands and --beyond are about the extinction. Leave out --no-integrated.")

    def wants(self, name: str) -> bool:
        """Whether to add one of the `_DOUBTS`. They come with the usual columns, and with any bands."""
        return not self.mode or name in self.mode or bool(self.bands) or self.beyond == "hold"

    def wants_total(self, dust: DustMap) -> bool:
        lack = "total_std is about the extinction. Leave out --no-integrated."
        lack = lack if self.integrated is False else dust.lacks("std", integrated=True)
        if lack and "total_std" in (self.mode or ()):
            raise DustError(lack)
        return self.wants("total_std") and not lack


def new_columns(
    dust: DustMap,
    xyz: Array,
    options: ColumnOptions,
    taken: Iterable[str] = (),
    distance_errors: DistanceErrors | None = None,
    colors: Array | None = None,
) -> Any:
    """An astropy table of the map's values at (M, 3) positions in pc. `taken` are names not to be used."""
    from astropy.table import Column, Table

    wanted, prefix = _wanted(dust, options), options.prefix
    total_name, flag_name = f"{prefix}extinction_total_std", f"{prefix}flag"
    bands = {f"{prefix}A_{band}": band for band in options.bands or ()}
    a_v_per_mag = to_a_v(dust, options.map_band) if bands else 1
    has_total, has_flag = options.wants_total(dust), options.wants("flag")
    more = [total_name] * has_total + [name + end for name in bands for end in ["", "_std"][: 1 + has_total]]
    more += [flag_name] * has_flag
    refuse_clashes([*wanted, *more], taken)

    answers = Answers(dust, xyz, options.beyond)
    flags = answers.flags if has_flag else answers.flags_of_position
    columns = [column for name, how in wanted.items() for column in _of_mode(answers, name, *how, options)]
    total = _total_std(answers, distance_errors) if has_total else None
    if total is not None:
        columns.append((total_name, total, "mag", _TOTAL_DESCRIPTION))
    if bands:
        stars = dereddening(a_v_per_mag * answers.mode("mean", integrated=True), colors, options)
        columns += in_bands(stars, None if total is None else a_v_per_mag * total, colors, bands)
        flags = flags | np.int16(Flag.BEYOND_LAW) * (stars.is_beyond_law & options.has_gaia_bands)
    _report(answers, flags, options)
    if has_flag:
        columns.append((flag_name, flags, None, _FLAG_DESCRIPTION))
        log.info("%s of %s rows have a %s of 0.", f"{np.sum(flags == 0):,}", f"{len(flags):,}", flag_name)
    names = [name + "…" * (mode in ("samples", "percentile")) for name, (mode, _) in wanted.items()]
    log.info("Added %s", ", ".join(names + more))
    return Table(
        [Column(values, name, unit=unit, description=text) for name, values, unit, text in columns],
        copy=False,
    )


def _of_mode(
    answers: Answers, name: str, mode: str, integrated: bool, options: ColumnOptions
) -> Iterator[NewColumn]:
    if mode in _OF_POSITION:
        (unit, description), values = _OF_POSITION[mode], answers.mode(mode)
        yield name, (values == 1).astype(np.int16) if unit is None else values, unit, description
        return
    unit = None if mode in _DENSITY_ONLY else "mag" if integrated else "1/pc"
    description = f"{_DESCRIPTIONS.get(mode, 'a sample of')} {_QUANTITIES[unit]}"
    for ending, values in _values(answers, mode, integrated, options):
        yield name + ending.replace(".", "_"), values, unit, description.format(ending)


def _total_std(answers: Answers, errors: DistanceErrors | None) -> Array:
    total = answers.total_std(errors)
    if errors is None:
        log.info("The table gives no errors of its distances, so the total error is the map's alone.")
    elif lost := np.count_nonzero(np.isnan(total) & np.isfinite(answers.mode("std", integrated=True))):
        log.warning(
            "%s of %s rows get NaN for the total error: their distance has no usable error, or the map "
            "does not cover the distances that it allows.",
            f"{lost:,}",
            f"{len(total):,}",
        )
    return total


def _values(
    answers: Answers, mode: str, integrated: bool, options: ColumnOptions
) -> Iterator[tuple[str, Array]]:
    """The end of each column's name, and its values. Text formats hold no vectors, so each sample has one."""
    if mode == "percentile":
        percentiles = options.pct or _USUAL_PERCENTILES
        values = answers.mode(mode, integrated, pct=list(percentiles))
        yield from zip((f"{pct:g}" for pct in percentiles), values.T, strict=True)
    elif mode == "samples":
        yield from ((f"_{n}", one) for n, one in enumerate(answers.mode(mode, integrated).T))
    else:
        yield "", answers.mode(mode, integrated, options.seed)


def _wanted(dust: DustMap, options: ColumnOptions) -> dict[str, tuple[str, bool]]:
    """The mode and `integrated` of each new column. What was asked for by name must be there."""
    wanted = {}
    for integrated in (False,) if options.integrated is False else (False, True):
        for mode in (mode for mode in options.mode or _usual_modes(dust, integrated) if mode not in _DOUBTS):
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


def refuse_clashes(wanted: Iterable[str], taken: Iterable[str]) -> None:
    new = {name.lower() for name in wanted}  # FITS ignores case
    for name in taken:
        if re.sub(r"(?<=samples)_\d+$|(?<=_p)[\d_]+$", "", name.lower()) in new:
            raise DustError(f"the table already has a column '{name}'. Name the new ones with --prefix.")


def _report(answers: Answers, flags: Array, options: ColumnOptions) -> None:
    """Count the rows in doubt. One that is outside the map is counted for that alone."""
    unusable, outside = ~np.isfinite(answers.xyz).all(axis=1), flags & Flag.OUTSIDE > 0
    past_edge = (
        "the extinction at its edge, if their sightline meets it" if options.beyond == "hold" else "NaN"
    )
    counts = {
        "have no usable position, and get NaN": unusable,
        f"are outside the map, and get {past_edge}": outside & ~unusable,
        **{
            f"{trouble} (flag {flag:d})": (flags & flag > 0) & ~outside for flag, trouble in _TROUBLES.items()
        },
    }
    for trouble, rows in counts.items():
        if rows.any():
            log.warning("%s of %s rows %s.", f"{rows.sum():,}", f"{len(rows):,}", trouble)
