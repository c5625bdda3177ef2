"""A small copy of a map: the same layout, with each value rounded far within its error, and compressed.

Every step of rounding is a power of 2, so the bits that it clears are zeros, which zlib then takes out.
"""

import logging
import os
from collections.abc import Callable
from pathlib import Path

import h5py
import numpy as np

from dustmpi.errors import DustError
from dustmpi.maps.accuracy import rms
from dustmpi.maps.dustmap import DustMap
from dustmpi.maps.grid import Region
from dustmpi.maps.hdf5 import CHECKSUMS, new_hdf5
from dustmpi.maps.layout import FIELD_UNITS
from dustmpi.maps.writer import MapWriter
from dustmpi.units import Array

log = logging.getLogger(__name__)

_STORAGE = CHECKSUMS | {"compression_opts": 4, "shuffle": True}
_VALUES_AT_ONCE = 2**22
_STARS_IN_CHUNK = 2**15

# The largest steps in the grids and the points, in σ.
_MEAN_STEP, _SAMPLE_STEP = 1 / 256, 1 / 32
_ERROR_OF = {"mean": "std", "extinction": "extinction_std"}
_FINE_BITS = 16  # that any other value keeps, after its first
_ERROR_BITS = 10  # likewise for an error
_ERRORS = "std", "log_std", "log_variance", "extinction_std", "unresolved", "star_spacing", "extinction_error"
_NODE_STEP = 1 / 16  # in the levels' samples, as a share of the relative error of a typical extinction
_DEVIATION_STEP = 1 / 4  # likewise in their deviations, whose rounding only adds in quadrature
_TOLERATED = 0.02  # σ rms


def shrink(dust: DustMap, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Write a small copy of the map, and measure how far its answers are from the original's."""
    path, source = Path(path), dust["/"]
    if path.suffix.lower() not in (".h5", ".hdf5"):
        raise DustError(f"a map is an HDF5 file, so end the name {path} in .h5.")
    dust.log_warnings()
    names: list[str] = []
    source.visititems(lambda name, item: names.append(name))
    copies = [f"{group}/{field}" for group in ("grid", "sky") for field in ("samples", "extinction_samples")]
    if left_out := [name for name in names if name in copies and "levels/samples" in dust]:
        log.info(
            "Leaving out %s: they are coarser copies of the samples that queries use.", ", ".join(left_out)
        )
    precision = _relative_error(dust)
    with new_hdf5(path, overwrite=overwrite) as file:
        file.attrs.update(source.attrs)
        MapWriter(file).describe({"shrunk": True})
        for name in (name for name in names if name not in left_out):
            if isinstance(item := dust[name], h5py.Group):
                file.require_group(name).attrs.update(item.attrs)
            else:
                _copy(item, file, _rounding(dust, name, precision))
    with DustMap.open(path) as small:
        _report(dust, small)


def shifts(dust: DustMap, other: DustMap, xyz: Array) -> dict[str, float]:
    """How far another map's extinction, its std and its samples are at some positions: the rms, in σ."""
    if not dust.sources.gives("extinction_std"):
        return {}
    sigma = dust.sources.values("extinction_std", xyz)
    xyz, sigma = xyz[sigma > 0], sigma[sigma > 0]
    return {
        field: rms((other.sources.values(field, xyz) - dust.sources.values(field, xyz)).T / sigma)
        for field in ("extinction", "extinction_std", "extinction_samples")
        if dust.sources.gives(field) and len(xyz)
    }


def _relative_error(dust: DustMap) -> float:
    """That of the extinction to the map's stars, weighted to the most precise; 0 if it is not known."""
    if not (dust.sources.levels and dust.sources.gives("extinction_std")):
        return 0.0
    extinction, sigma = (
        dust.sources.values(field, dust.probes) for field in ("extinction", "extinction_std")
    )
    return float(np.nanmean((extinction[sigma > 0] / sigma[sigma > 0]) ** 2) ** -0.5)


def _rounding(dust: DustMap, name: str, precision: float) -> Callable[[Array, Region], Array] | None:
    """What gives the largest step for each value in a region of a dataset. None if it is kept exact."""
    group, _, field = name.partition("/")
    if name == "levels/deviations":
        return lambda values, region: np.array(_DEVIATION_STEP * precision)
    if name == "levels/samples" and precision:
        return lambda values, region: np.abs(values) * _NODE_STEP * precision

    def by_sigma(values: Array, sigma: Array) -> Array:
        """No positive value may be rounded to 0."""
        return np.minimum(sigma, np.abs(values)) if dust.distribution.positive else sigma

    if group in ("grid", "sky", "points"):
        if field.endswith("samples"):
            return lambda values, region: _SAMPLE_STEP * by_sigma(values, values.std(axis=0))
        if (error := f"{group}/{_ERROR_OF.get(field)}") in dust:
            return lambda values, region: _MEAN_STEP * by_sigma(values, dust[error][region])
    is_field = field in FIELD_UNITS and group != "checks"
    if is_field or field in _ERRORS or name in ("stars/xyz", "stars/outlier_probability"):
        bits = _ERROR_BITS if field in (*_ERRORS, "outlier_probability") else _FINE_BITS
        return lambda values, region: np.abs(values) * 2.0**-bits
    return None


def _copy(dataset: h5py.Dataset, file: h5py.File, steps: Callable[[Array, Region], Array] | None) -> None:
    if not dataset.shape or not dataset.size:
        file.create_dataset(dataset.name, data=dataset[()]).attrs.update(dataset.attrs)
        return
    chunks = dataset.chunks or tuple(min(length, 16) for length in dataset.shape)
    if dataset.name.startswith("/stars"):
        chunks = (min(len(dataset), _STARS_IN_CHUNK), *dataset.shape[1:])
    dtype = np.float32 if steps and dataset.dtype.itemsize > 4 else dataset.dtype
    copy = file.create_dataset(dataset.name, dataset.shape, dtype, chunks=chunks, **_STORAGE)
    copy.attrs.update(dataset.attrs)
    # Slabs of whole chunks, each with all the samples.
    axis = int(dataset.name.endswith(("samples", "deviations")))
    thickness = chunks[axis] * (1 + _VALUES_AT_ONCE * dataset.shape[axis] // (dataset.size * chunks[axis]))
    for start in range(0, dataset.shape[axis], thickness):
        region = tuple(
            slice(start, start + thickness) if n == axis else slice(None) for n in range(dataset.ndim)
        )
        values = dataset[region]
        if steps:
            values = values.astype(float)
            values = _rounded(values, steps(values, region))
        copy[region] = values


def _rounded(values: Array, steps: Array) -> Array:
    """To a multiple of the largest power of 2 that is no more than each step. A step of 0 keeps its value."""
    units = np.ldexp(0.5, np.frexp(steps)[1])
    return np.where(steps > np.finfo(float).tiny, np.rint(values / units) * units + 0.0, values)


def _report(dust: DustMap, small: DustMap) -> None:
    before, after = (each.path.stat().st_size / 1e6 for each in (dust, small))
    log.info("From %.3g MB to %.3g MB, which is %.1f times smaller.", before, after, before / after)
    moved = shifts(dust, small, dust.probes)
    if moved:
        parts = ", ".join(f"{field} by {shift:.2g}" for field, shift in moved.items())
        log.info("Rounding moves %s σ rms.", parts)
    if max(moved.values(), default=0) > _TOLERATED:
        log.warning("that is over %g σ. Where it matters, share %s itself.", _TOLERATED, dust.path)
