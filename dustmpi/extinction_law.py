"""From the extinction in V to that in other bands, for R_V = 3.1.

Gaia's bands are so wide that their extinction depends on the star's colour, and on the extinction itself.
They follow the Gaia EDR3 extinction law (ESA/Gaia/DPAC; Riello et al. 2021), whose A₀ is taken to be A_V.
The others follow the curve of Gordon et al. (2023, ApJ 950, 86) at one wavelength each.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from dustmpi.errors import DustError
from dustmpi.spelling import nearest_or_all
from dustmpi.units import Array

GAIA = "G", "BP", "RP"
SOLAR_COLOR = 0.82  # BP − RP

_SDSS = {"u": 0.3557, "g": 0.4702, "r": 0.6175, "i": 0.7491, "z": 0.8946}
# Effective wavelengths in µm.
WAVELENGTHS = {
    **{"U": 0.366, "B": 0.438, "V": 0.55, "R": 0.641, "I": 0.798},
    **{"J": 1.235, "H": 1.662, "Ks": 2.159, "K": 2.159, "W1": 3.353, "W2": 4.603},
    **_SDSS,
    **{f"SDSS_{name}": wavelength for name, wavelength in _SDSS.items()},
    **{"PS1_g": 0.481, "PS1_r": 0.617, "PS1_i": 0.752, "PS1_z": 0.866, "PS1_y": 0.962},
    **{"FUV": 0.1539, "NUV": 0.2316},
}
BANDS = (*GAIA, *WAVELENGTHS)

# k = A_band / A₀ is the sum of these times 1, X, X², X³, A, A², A³, XA, AX² and XA², where A is A₀ and X is
# the intrinsic BP − RP.
# fmt: off
_MAIN_SEQUENCE = {
    "G": (0.9959697, -0.1597265, 0.01223807, 0.0009072656, -0.03771603,
          0.001513475, -2.523645e-05, 0.01145227, -0.000936915, -0.0002602968),
    "BP": (1.153632, -0.0814013, -0.03601302, 0.01921436, -0.02239755,
           0.0008405627, -1.31018e-05, 0.006601241, -0.0008822475, -0.0001112158),
    "RP": (0.6632079, -0.01798472, 0.0004937694, -0.002679944, -0.006514221,
           3.301799e-05, 1.578942e-06, -7.98009e-05, 0.0002556798, 1.104766e-05),
}
_GIANTS = {
    "G": (0.9967276, -0.1615329, 0.01218946, 0.001086554, -0.03784187,
          0.001502186, -2.435587e-05, 0.01194528, -0.0009004103, -0.000285148),
    "BP": (1.154775, -0.08601512, -0.03020712, 0.01404208, -0.02239683,
           0.0008235448, -1.203662e-05, 0.006996844, -0.0004999206, -0.0001486865),
    "RP": (0.6625954, -0.01671216, -0.001441984, -0.001337494, -0.006557831,
           3.361252e-05, 1.613567e-06, 2.207485e-05, 0.0001784535, 1.033619e-05),
}
# fmt: on
_COLORS = -0.06, 2.5  # the intrinsic ones for which that holds: from 10,000 K to 3,500 K
_MOST_EXTINCTION = 20.0
_ITERATIONS = 50
_SETTLED = 1e-5  # mag


@dataclass(frozen=True)
class Dereddening:
    """Stars with an extinction `a_v` in mag. `of` finds their colours from the observed ones."""

    a_v: Array
    intrinsic_color: Array  #: BP − RP
    giants: bool = False

    @classmethod
    def of(cls, a_v: ArrayLike, bp_rp: ArrayLike | None = None, *, giants: bool = False) -> "Dereddening":
        """Solve X = bp_rp − (A_BP − A_RP)(X, A₀) by iteration. With no colours, X is the Sun's."""
        a_v, observed = np.broadcast_arrays(
            np.asarray(a_v, float), np.asarray(0 if bp_rp is None else bp_rp, float)
        )
        if bp_rp is None:
            return cls(a_v, np.full(a_v.shape, SOLAR_COLOR), giants)
        law = _GIANTS if giants else _MAIN_SEQUENCE
        cubic, color = _in_color(np.subtract(law["BP"], law["RP"]), a_v), np.full(a_v.shape, SOLAR_COLOR)
        for _ in range(_ITERATIONS):  # Newton's: plain substitution swings for red stars behind thick dust
            slope = 1 + a_v.clip(0, _MOST_EXTINCTION) * (
                (3 * cubic[0] * color + 2 * cubic[1]) * color + cubic[2]
            )
            step = (observed - a_v * _horner(cubic, color) - color) / slope
            color, last = (color + step).clip(*_COLORS), color
            if not (np.abs(color - last) > _SETTLED).any():
                break
        return cls(a_v, observed - a_v * _horner(cubic, color), giants)

    @property
    def is_beyond_law(self) -> Array:
        """Which stars are outside the range of Gaia's law. They get its ratio at the nearest edge."""
        return (
            (self.intrinsic_color < _COLORS[0])
            | (self.intrinsic_color > _COLORS[1])
            | (self.a_v > _MOST_EXTINCTION)
        )

    def extinction(self, band: str) -> Array:
        """In mag, in one of `BANDS`."""
        if band not in GAIA:
            return self.a_v * over_v(band)
        coefficients = np.array((_GIANTS if self.giants else _MAIN_SEQUENCE)[band])
        return self.a_v * _horner(_in_color(coefficients, self.a_v), self.intrinsic_color)


@cache
def over_v(band: str) -> float:
    """A_band / A_V, for one of the `WAVELENGTHS`."""
    check_band(band)
    if band == "V":
        return 1.0
    from astropy.units import micron
    from dust_extinction.parameter_averages import G23

    there, in_v = G23(Rv=3.1)([WAVELENGTHS[band], WAVELENGTHS["V"]] * micron)
    return float(there / in_v)


def check_band(band: str) -> None:
    if band not in BANDS:
        cure = nearest_or_all(band, BANDS, "bands")
        raise DustError(f"no extinction law is known for the band '{band}'. {cure}")


def _in_color(coefficients: Array, a_v: Array) -> tuple[Array, ...]:
    """k at these extinctions, as a cubic in X: its coefficients, from the highest power down."""
    one, x, x2, x3, a, a2, a3, xa, ax2, xa2 = coefficients
    a0 = a_v.clip(0, _MOST_EXTINCTION)
    return x3, x2 + ax2 * a0, x + a0 * (xa + xa2 * a0), one + a0 * (a + a0 * (a2 + a3 * a0))


def _horner(cubic: tuple[Array, ...], color: Array) -> Array:
    x = color.clip(*_COLORS)
    return ((cubic[0] * x + cubic[1]) * x + cubic[2]) * x + cubic[3]
