"""The kinds of query, the fields that each needs, and what to do if a map lacks them."""

from pathlib import Path

from dustmpi.maps.sources import FieldSources

# For each mode, the fields of density and the fields of extinction that answer it in a Gaussian map.
# The names are those of the dustmaps package, where it has them.
_MIDDLE = ("mean",), ("extinction",)
_SAMPLES = ("samples",), ("extinction_samples",)
MODES: dict[str, tuple[tuple[str, ...], tuple[str, ...]]] = {
    "mean": _MIDDLE,
    "std": (("std",), ("extinction_std",)),
    "std_ratio": (("std_ratio",), ()),
    "log_std": (("log_std",), ()),
    "median": _MIDDLE,
    "best": _MIDDLE,
    "percentile": (("mean", "std"), ("extinction", "extinction_std")),
    "samples": _SAMPLES,
    "random_sample": _SAMPLES,
    "random_sample_per_pix": _SAMPLES,
}
_IN_LOGNORMAL_MAPS = MODES | {
    "median": (("median",), ("extinction", "extinction_std")),
    "best": (("median",), ("extinction", "extinction_std")),
    "percentile": (("median", "log_std"), ("extinction", "extinction_std")),
}

_FIELD_NAMES = {
    "extinction": "extinction",
    "extinction_std": "standard deviation of the extinction",
    "extinction_samples": "samples of the extinction",
    "samples": "samples",
    "median": "median",
}


def fields_for(mode: str, integrated: bool, *, lognormal: bool) -> tuple[str, ...]:
    """One field that is the answer, or the middle and the spread of a distribution."""
    return (_IN_LOGNORMAL_MAPS if lognormal else MODES)[mode][bool(integrated)]


def lack(path: Path, sources: FieldSources, mode: str, integrated: bool, *, lognormal: bool) -> str:
    """Why a map cannot answer such a query, and the cure. Empty if it can."""
    if mode not in MODES:
        return f"mode must be one of {', '.join(MODES)}; not {mode!r}."
    fields = fields_for(mode, integrated, lognormal=lognormal)
    if not fields:
        return f"{mode} belongs to the density. Ask for it without integrated."
    if mode == "log_std" and not lognormal:
        return f"{path} is a Gaussian map, which has no log_std. Ask for std, or solve again with --positive."
    missing = [field for field in fields if not sources.gives(field)]
    if not missing:
        return ""
    field = missing[-1]
    what = _FIELD_NAMES.get(field, "standard deviation")
    cures = []
    if field.endswith("samples") and not sources.gives("samples"):
        cures.append("with --samples S")
    elif field not in ("extinction", "extinction_samples") and not sources.gives("std"):
        cures.append("without --mean-only")
    if integrated and not any("extinction" in source.group for source in sources):
        walkable = sources.gives("extinction")
        if not (walkable and field == "extinction_samples"):
            cures.append("with --integrated")
        if sources.grid is not None and not walkable:
            what += ", and its grid does not reach the Sun"
    return f"{path} holds no {what}. Solve again {' and '.join(cures)}."
