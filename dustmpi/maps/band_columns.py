"""From a map's extinction to that in the bands that a user asks for."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dustmpi.catalog.bands import recorded_over_v
from dustmpi.catalog.measures import is_nines
from dustmpi.catalog.other_columns import column_of_numbers
from dustmpi.catalog.sheet import Sheet
from dustmpi.catalog.usual_names import BANDS, key
from dustmpi.errors import DustError
from dustmpi.extinction_law import GAIA, SOLAR_COLOR, WAVELENGTHS, Dereddening, check_band, over_v
from dustmpi.maps.dustmap import DustMap
from dustmpi.options import Options, flag, option
from dustmpi.units import Array

log = logging.getLogger(__name__)

NewColumn = tuple[str, Array, str | None, str]  # its name, values, unit and description

MAP_BAND_HELP = "the band of the map's catalogue, such as V, G or E(B-V), if the map does not record it"
_POSSIBLE_COLORS = -2.0, 9.0  # of BP − RP
_STEP = 0.01  # mag of A_V, over which a band's slope is taken


@dataclass(frozen=True, kw_only=True)
class BandOptions(Options):
    bands: tuple[str, ...] | None = option(
        None,
        "add the extinction in these: G BP RP, U B V R I, J H Ks, W1 W2, u g r i z, PS1_g to PS1_y, FUV NUV",
        metavar="BAND",
    )
    color_column: str | None = option(
        None,
        "the observed BP − RP, on which Gaia's bands depend (default: bp_rp, if it is there)",
        metavar="NAME",
    )
    giants: bool = option(False, "use Gaia's law for giants, and not the one for the main sequence")
    map_band: str | None = option(None, MAP_BAND_HELP, metavar="BAND")

    def __post_init__(self) -> None:
        super().__post_init__()
        bands = list(dict.fromkeys(band for word in self.bands or () for band in word.split(",") if band))
        object.__setattr__(self, "bands", tuple(bands) or None)
        for band in bands:
            check_band(band)
            if band.islower() and band.upper() in bands:
                raise DustError(
                    f"the columns of {band.upper()} and {band} would differ only in case. "
                    f"For the latter, ask for SDSS_{band}."
                )
        for name in "color_column", "giants":
            if getattr(self, name) and not bands:
                raise DustError(f"{flag(name)} belongs to Gaia's bands. Add --bands G, BP or RP.")
        if self.map_band and not bands:
            raise DustError("--map-band would have no effect without --bands. Name those that you want.")

    @property
    def has_gaia_bands(self) -> bool:
        return not set(GAIA).isdisjoint(self.bands or ())

    def read_colors(self, sheet: Sheet) -> Array | None:
        """A table's observed BP − RP, NaN where it is missing. None if there is none, or no need of it."""
        alike = [name for name in sheet.names if key(name) == key(self.color_column or "bp_rp")]
        name = alike[0] if len(alike) == 1 else self.color_column
        if name is None or not (self.has_gaia_bands or self.color_column):
            return None
        colors = column_of_numbers(sheet, name, "--color-column")
        impossible = (colors < _POSSIBLE_COLORS[0]) | (colors > _POSSIBLE_COLORS[1])
        odd = [value for value in np.unique(colors[impossible])[:3] if not is_nines(value)]
        if odd and impossible.sum() > np.isfinite(colors).sum() / 2:
            raise DustError(
                f"'{name}' holds values such as {odd[0]:g}, so it is no colour. "
                "Name the observed BP − RP with --color-column."
            )
        log.info("The observed BP − RP is '%s'.", name)
        return np.where(impossible, np.nan, colors)


def to_a_v(dust: DustMap, stated: str | None = None) -> float:
    """The factor from the map's extinction to A_V. `stated` is its band, if the user gives that."""
    recorded = dust.attrs.get("band")
    if not (band := stated or recorded):
        raise DustError(
            f"{dust.path} does not record the band of its extinctions. Say which it is, as in --map-band V; "
            "or solve with --band."
        )
    plain = band if band in WAVELENGTHS else BANDS.get(key(band), band)
    if not (ratio := over_v(plain) if plain in WAVELENGTHS else recorded_over_v(band)):
        raise DustError(
            f"the band of {dust.path} is '{band}', whose ratio to V is not known. Name it with --map-band: "
            "V, A0, G, Ks, E(B-V), or a multiple such as '3.1 × E(B-V)'."
        )
    if stated and recorded and stated != recorded:
        log.warning(
            "%s records the band %s, but is taken to be in %s, as you said.", dust.path, recorded, stated
        )
    if band != "V":
        log.info("The map is in %s, which is taken to be %s.", band, f"{ratio:.4g} A_V".removeprefix("1 "))
    return 1 / ratio


def dereddening(a_v: Array, colors: Array | None, options: BandOptions) -> Dereddening:
    if options.has_gaia_bands and colors is None:
        log.warning(
            "no colour is given, so Gaia's bands are for stars like the Sun, with a BP − RP of %g. In G, "
            "that can be 25 %% off. Name the observed BP − RP with --color-column.",
            SOLAR_COLOR,
        )
    elif options.has_gaia_bands and colors is not None and (lost := np.count_nonzero(np.isnan(colors))):
        log.warning(
            "%s of %s rows have no colour, and get NaN in Gaia's bands.", f"{lost:,}", f"{len(a_v):,}"
        )
    return Dereddening.of(a_v, colors, giants=options.giants)


def in_bands(
    stars: Dereddening, std: Array | None, colors: Array | None, bands: dict[str, str]
) -> Iterator[NewColumn]:
    """A column for each of the `bands`, and one for its error.

    `std` is that of A_V. For one observed colour, more dust means a bluer star, which is allowed for.
    """
    dustier = Dereddening.of(stars.a_v + _STEP, colors, giants=stars.giants)
    for name, band in bands.items():
        yield name, (extinction := stars.extinction(band)), "mag", f"extinction from the Sun in {band}"
        if std is not None:
            slope = (dustier.extinction(band) - extinction) / _STEP
            yield (
                f"{name}_std",
                slope * std,
                "mag",
                f"total standard deviation of the extinction in {band}, for a fixed law",
            )
