"""Bring several tables to one band: that of the first."""

import logging
from dataclasses import dataclass

from dustmpi.catalog.numbers import is_number
from dustmpi.catalog.usual_names import BANDS, V_OVER_XP, XP_REDDENING, key
from dustmpi.errors import DustError

log = logging.getLogger(__name__)

# Each over A_V. Those of single bands are from Wang & Chen (2019, ApJ 877, 116), and hold for thin dust
# before a red clump star. A catalogue's fitted scale takes up the rest.
_OVER_V = {
    "V": 1.0,
    "A0": 1.0,
    "G": 0.789,
    "BP": 1.002,
    "RP": 0.589,
    "J": 0.243,
    "H": 0.131,
    "K": 0.078,
    "Ks": 0.078,
}
_OVER_V |= {
    "E(B-V)": 1 / 3.1,
    XP_REDDENING: 1 / V_OVER_XP,
    "E(BP-RP)": 1.002 - 0.589,
    "E(J-K)": 0.243 - 0.078,
}
_LAWS_DIFFER = 1.25  # by up to this factor


@dataclass(frozen=True)
class Band:
    """What is known of a table's extinctions."""

    title: str  # the file, or its catalogue
    column: str
    heading: str | None  # the band that the column's heading shows
    stated: str | None  # by --band, for the values after any scale
    scale: float | None  # --extinction-scale
    has_own_band: bool = False  # whether --band was given for this file alone
    has_own_scale: bool = False

    @property
    def name(self) -> str | None:
        if self.stated or not self.heading or self.scale in (None, 1):
            return self.stated or self.heading
        return f"{self.scale:g} × {self.heading}"

    @property
    def over_v(self) -> float | None:
        """Its values over A_V, if that is known."""
        return _over_v(self.stated) if self.stated else self.over_v_by_heading

    @property
    def over_v_by_heading(self) -> float | None:
        ratio = _over_v(self.heading)
        return ratio and ratio * (self.scale or 1)


def conversion(band: Band, earlier: list[Band]) -> float:
    """The factor that takes a table's scaled values to the band of the tables before it."""
    for other in earlier:
        _check_shared_scale(band, other)
    first = next((other for other in earlier if other.name), None)
    if first is None or band.name is None:
        if earlier and (named := first or band).name and not _is_same_column(band, earlier[0]):
            nameless = band if first else earlier[0]
            log.warning(
                "the band of '%s' in %s is not known, and is taken to be %s, as in %s. If it is not, say "
                "--for-file FILE --band NAME.",
                nameless.column,
                nameless.title,
                named.name,
                named.title,
            )
        return 1.0
    clash = f"its extinction is in the band {band.name}, and that of {first.title} in {first.name}."
    if band.name == first.name:
        if not band.has_own_band and _differ(band.over_v_by_heading, first.over_v_by_heading):
            log.warning(
                "--band says that %s and %s agree, but '%s' and '%s' are of different bands. To convert "
                "them, leave it out.",
                first.title,
                band.title,
                first.column,
                band.column,
            )
        return 1.0
    if not band.over_v or not first.over_v:
        raise DustError(
            f"{clash} No ratio of those is known. Give it for one of them with --for-file FILE "
            "--extinction-scale FACTOR --band NAME; or say that they agree with --band."
        )
    if band.has_own_scale and not band.has_own_band:  # the user has converted it
        if _differ(band.over_v, first.over_v):
            raise DustError(
                f"{clash} Change its --extinction-scale, or name the band that this gives with --band."
            )
        return 1.0
    if abs((factor := first.over_v / band.over_v) - 1) > 1e-9:
        log.info(
            "%s: converted from the band %s to %s, by a factor of %.4g.",
            band.title,
            band.name,
            first.name,
            factor,
        )
    return factor


def recorded_over_v(name: str) -> float | None:
    """The values of a map over A_V, if that is known, from the `Band.name` that it records."""
    scale, _, heading = name.rpartition(" × ")
    ratio = _over_v(heading)
    return ratio and ratio * float(scale or 1) if is_number(scale or "1") else None


def _check_shared_scale(band: Band, other: Band) -> None:
    if band.scale in (None, 1) or band.has_own_scale or other.has_own_scale or _is_same_column(band, other):
        return
    scale = f"--extinction-scale {band.scale:g}"
    both = f"both '{band.column}' here and '{other.column}' in {other.title}"
    cure = "To give it for one, put --for-file FILE before it."
    if band.heading and other.heading:
        raise DustError(f"{scale} would multiply {both}, which are of different kinds. {cure}")
    log.warning("%s: %s multiplies %s, which may be of different kinds. %s", band.title, scale, both, cure)


def _is_same_column(band: Band, other: Band) -> bool:
    return band.heading == other.heading and bool(band.heading or key(band.column) == key(other.column))


def _differ(ratio: float | None, other: float | None) -> bool:
    return bool(ratio and other and not 1 / _LAWS_DIFFER < ratio / other < _LAWS_DIFFER)


def _over_v(name: str | None) -> float | None:
    """Of a band by its own name, or by that of its usual column."""
    return _OVER_V.get(name or "") or _OVER_V.get(BANDS.get(key(name or ""), ""))
