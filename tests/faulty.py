"""A mock's stars, as catalogues with systematics would report them."""

from dataclasses import replace

import numpy as np

from dustmpi.units import MAG_PER_ATTENUATION


def too_high(mock, offset=0.06):
    return replace(mock.catalog, extinction=mock.catalog.extinction + offset)


def clipped(mock):
    return replace(mock.catalog, extinction=mock.catalog.extinction.clip(0))


def with_second_survey(mock, is_second=None):
    """By default its farther half, at 0.85 A + 0.08, with errors stated at half their size."""
    stars = mock.catalog
    is_second = stars.distance > np.median(stars.distance) if is_second is None else is_second
    true = MAG_PER_ATTENUATION * mock.truth.attenuation(stars.xyz)
    return replace(
        stars,
        extinction=stars.extinction + is_second * (0.08 - 0.15 * true),
        extinction_error=stars.extinction_error / (1 + is_second),
        origin=is_second.astype(int),
    )


def write_each(stars, folder):
    """A file for each catalogue. Returns their paths."""
    origin = np.zeros(len(stars), int) if stars.origin is None else stars.origin
    paths = [folder / f"survey-{number}.fits" for number in np.unique(origin)]
    for number, path in enumerate(paths):
        replace(stars.select(origin == number), origin=None).write(path, overwrite=True)
    return paths
