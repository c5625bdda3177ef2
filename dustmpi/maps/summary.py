"""What a map holds and how it was made, as text."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dustmpi.maps.accuracy import QUANTITIES
from dustmpi.maps.dustmap import DustMap
from dustmpi.maps.layout import FIELD_UNITS, INFORMED_BELOW
from dustmpi.runtime.progress import counted

Row = tuple[str, str]

# The attributes that have a known meaning, each with the pattern of its value.
_SECTIONS = {
    "Prior": {
        "density_model": "{}",
        "scales": "{} pc",
        "log_variances": "{}",
        "subgrid_variance": "{:.4g}",
        "median_density": "{:.4g} attenuation per pc",
        "scale_height": "{:g} pc",
        "scale_length": "{:g} pc",
        "variance": "{:.4g} (attenuation per pc)²",
        "alpha": "{:g}",
        "prior_mean": "{:.4g} attenuation per pc",
        "scatter": "{:.4g} mag",
        "distance_errors": "{}",
        "relative_distance_error": "{:.1%} (median)",
        "noise": "{}",
        "outlier_fraction": "{:.2%}",
        "outlier_width": "{:.4g} mag",
    },
    "Systematics of each catalogue": {
        "offsets": "{} mag",
        "offset_errors": "{} mag",
        "relative_scales": "{}",
        "relative_scale_errors": "{}",
        "error_inflations": "{}",
        "floors": "{}",
    },
    "Solve": {
        "band": "{}",
        "cells": "{}",
        "cell_size": "{:g} pc",
        "refinement_threshold": "{:g}",
        "covariance": "{}",
        "solver": "{}",
        "subdomains": "{}",
        "iterations": "{}",
        "log_evidence": "{:.6f}",
        "std_method": "{}",
    },
    "Quality": {
        "total_error": "{:.2g} σ rms from the exact posterior's density (estimated)",
        "total_error_extinction": "{:.2g} σ rms from its extinction",
        "total_error_note": "{}",
        "mean_error": "{:.2g} σ rms is left by the iteration (estimated)",
        "informed_fraction": f"{{:.1%}} has a std below {INFORMED_BELOW} of the prior's",
        "negative_fraction": "{:.2%} is below zero by over 2 σ",
        "std_error": "{:.1%} (median)",
        "std_error_max": "{:.1%}",
        "overlap_rms": "{:.2g} σ between neighbouring subdomains",
        "overlap_max": "{:.2g} σ",
        "overlap_rms_extinction": "{:.2g} σ",
        "overlap_max_extinction": "{:.2g} σ",
    },
}
_OF_POSITIVE = {
    "total_error": "{:.2g} σ rms from the density of finer solves",
    "total_error_extinction": "{:.2g} σ rms from their extinction",
}


def summary(dust: DustMap) -> str:
    """Every attribute of the map, under headings, after a list of its contents."""
    rest = dict(dust.attrs)
    sections = {"Contents": list(_contents(dust)), "Queries": list(_queries(dust))}
    rest.pop("systematics_covariance", None)  # the errors say enough
    if "floors" in rest:
        rest["floors"] = [floor if math.isfinite(floor) else "none" for floor in rest["floors"]]
    if rest.get("cell_size") == 0:  # continuous sightlines have no cells
        del rest["cell_size"]
    for title, usual in _SECTIONS.items():
        patterns = usual | _OF_POSITIVE if dust.is_lognormal and title == "Quality" else usual
        sections[title] = [
            (name, _fill(text, rest.pop(name))) for name, text in patterns.items() if name in rest
        ]
    sections["Warnings"] = list(_warnings(dust))
    tables = {name.capitalize(): rest.pop(name) for name in list(rest) if isinstance(rest[name], dict)}
    for title, table in {**tables, "File": rest}.items():
        sections[title] = sections.get(title, []) + list(_flatten(table))
    lines = [f"{dust.path} ({dust.path.stat().st_size / 1e6:,.1f} MB)"]
    for title, rows in sections.items():
        if rows:
            width = max(19, *(len(name) for name, _ in rows))
            lines += ["", title, *(f"  {name:{width}}  {text}".rstrip() for name, text in rows)]
    return "\n".join(lines)


def _contents(dust: DustMap) -> Iterator[Row]:
    if "stars" in dust:
        yield "stars", f"{len(dust['stars/xyz']):,}"
    if "stars/outlier_probability" in dust:
        outliers = np.count_nonzero(dust["stars/outlier_probability"][:] > 0.5)
        yield "  outliers", f"{outliers:,} with a probability above 0.5"
    if "points" in dust:
        yield "points", f"{len(dust['points/xyz']):,}"
        yield "  fields", _fields(dust, "points")
    if "grid" in dust:
        grid = dust.grid
        yield "grid", f"{' × '.join(map(str, grid.shape))} voxels of {grid.voxel:g} pc"
        edges = zip("xyz", grid.lower, grid.upper, strict=True)
        yield "  outer edges", ", ".join(f"{axis} {low:g} to {high:g}" for axis, low, high in edges) + " pc"
        yield "  fields", _fields(dust, "grid")
    if (sky := dust.sources.sky) is not None:
        side = math.degrees(sky.pixel_angle)
        area = len(sky.pixels) * side**2
        yield "sky", f"{len(sky.pixels):,} pixels of {side:.2g}° (nside {sky.nside}), over {area:,.1f} deg²"
        yield (
            "  shells",
            f"{len(sky.distances):,}, from {sky.distances[0]:,.4g} to {sky.distances[-1]:,.0f} pc",
        )
        yield "  fields", _fields(dust, "sky")
    if levels := dust.sources.levels:
        yield (
            "levels",
            ", ".join(
                f"{count:,} nodes of {size:g} pc" for size, count in levels.sizes.items() if count > 27
            ),
        )
        distances = np.percentile(levels.trust.toward(dust.probes), [10, 50, 90])
        yield (
            "  trusted to",
            "{1:,.0f} pc toward a typical star; {0:,.0f} to {2:,.0f} toward most".format(*distances),
        )
    if dust.sample_count:
        yield "samples", str(dust.sample_count)


def _fields(dust: DustMap, group: str) -> str:
    return ", ".join(name for name in FIELD_UNITS if f"{group}/{name}" in dust)


def _queries(dust: DustMap) -> Iterator[Row]:
    sources = dust.sources
    yield (
        "density",
        "attenuation per pc, " + ("interpolated" if sources.interpolates else "at the points alone"),
    )
    for field, mode in (("extinction", "mean"), ("extinction_std", "std")):
        lack = dust.lacks(mode, integrated=True).replace(str(dust.path), "none: the map", 1)
        yield field, lack or f"mag, {_origin(dust, field)}"
    for source in sources:
        errors = {
            name: dust.accuracy.interpolation_error(source, field) for field, name in QUANTITIES.items()
        }
        measured = [f"{error:.2f} σ rms to the {name}" for name, error in errors.items() if error is not None]
        if measured and source not in (sources.points, sources.levels):
            yield source.title, f"interpolation adds {' and '.join(measured)}"
    grid = sources.grid
    if not (sources.sky or sources.levels) and grid and grid.gives("extinction") and not grid.resolves_model:
        yield "grid error", str(dust.grid_error)


def _origin(dust: DustMap, field: str) -> str:
    """How the map comes by a field of extinction."""
    grid = dust.sources.grid
    if dust.sources.levels:
        return "integrated through the levels"
    if grid is None or not grid.walks(field):
        return "stored"
    walked = (
        "integrated through the grid"
        if field == "extinction"
        else f"the spread of {dust.sample_count} samples"
    )
    if dust.sources.sky is None:
        return walked if grid.gives(field) else "stored at the points alone"
    return f"stored in the sky grid; elsewhere, {walked if grid.gives(field) else 'none'}"


def _warnings(dust: DustMap) -> Iterator[Row]:
    """Why the whole map may mislead, and where it cannot answer to within its errors."""
    for warning in dust.warnings:
        yield "map", warning
    for field, name in QUANTITIES.items():
        for doubt in dust.accuracy.doubts(field):
            yield name, doubt


def _fill(pattern: str, value: Any) -> str:
    return pattern.format(_text(value) if isinstance(value, list | np.ndarray) else value)


def _flatten(table: Mapping[str, Any], indent: str = "") -> Iterator[Row]:
    for name, value in table.items():
        if name.endswith("warnings"):  # a fit's, which stand under Warnings
            continue
        if name == "catalogs":  # one alone has nothing to add
            value = {each["name"]: each | {"name": None} for each in value} if len(value) > 1 else None
        if isinstance(value, Mapping) and value:
            yield indent + name, ""
            yield from _flatten(value, indent + "  ")
        elif text := _text(value):
            yield indent + name, text


def _text(value: Any) -> str:
    if isinstance(value, list | np.ndarray):
        if any(isinstance(item, list) for item in value):
            return f"({counted(len(value), 'list')})"
        return ", ".join(map(_text, value[:12])) + (f", … ({len(value):,} in all)" if len(value) > 12 else "")
    if isinstance(value, Mapping):
        return " ".join(f"{name}={_text(item)}" for name, item in value.items())
    return "" if value is None else f"{value:.7g}" if isinstance(value, float) else str(value)
