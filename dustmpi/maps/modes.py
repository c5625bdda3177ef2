"""What to do if a map lacks the fields that a kind of query needs."""

from pathlib import Path

from dustmpi.maps.distributions import LEVELS_ONLY, MODES, Normal
from dustmpi.maps.sources import FieldSources

_FIELD_NAMES = {
    "extinction": "extinction",
    "extinction_std": "standard deviation of the extinction",
    "extinction_samples": "samples of the extinction",
    "samples": "samples",
    "median": "median",
}


def lack(path: Path, sources: FieldSources, distribution: Normal, mode: str, integrated: bool) -> str:
    """Why a map cannot answer such a query, and the cure. Empty if it can."""
    if mode not in MODES:
        return f"mode must be one of {', '.join(MODES)}; not {mode!r}."
    fields = distribution.modes[mode][bool(integrated)]
    if not fields:
        return f"{mode} belongs to the density. Ask for it without integrated."
    if mode in LEVELS_ONLY and sources.levels is None:
        return f"{path} holds no levels, and so no {mode}. A whole map made with --positive does."
    if mode == "log_std" and mode != distribution.spread:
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
