"""A small catalogue whose every column is known, to be saved under other names and units."""

import numpy as np
from astropy import units
from astropy.coordinates import SkyCoord

COUNT = 40
RANDOM = np.random.default_rng(3)
L, B = RANDOM.uniform(0, 360, COUNT), RANDOM.uniform(-40, 40, COUNT)
DISTANCE = RANDOM.uniform(120, 900, COUNT)
DISTANCE_ERROR = 0.03 * DISTANCE
AV, AV_ERROR = RANDOM.uniform(0.3, 2, COUNT), RANDOM.uniform(0.03, 0.1, COUNT)
NOISE = RANDOM.uniform(0.1, 1, (4, COUNT))
SKY = SkyCoord(L * units.deg, B * units.deg, DISTANCE * units.pc, frame="galactic")
XYZ = SKY.cartesian.xyz.value.T
RA, DEC = SKY.icrs.ra.deg, SKY.icrs.dec.deg
PARALLAX, PARALLAX_ERROR = 1000 / DISTANCE, 30 / DISTANCE
MODULUS, MODULUS_ERROR = 5 * np.log10(DISTANCE / 10), 0.15 / np.log(10)


def assert_right(catalog):
    np.testing.assert_allclose(catalog.xyz, XYZ, atol=1e-3)
    np.testing.assert_allclose(catalog.extinction, AV)
    np.testing.assert_allclose(catalog.extinction_error, AV_ERROR)
    if catalog.distance_error is not None:
        np.testing.assert_allclose(catalog.distance_error, DISTANCE_ERROR, rtol=1e-6)
