"""3D maps of Galactic dust, with error bars, from catalogues of stellar extinctions.

>>> from dustmpi import Catalog, Prior, solve
>>> dust = solve(Catalog.read("stars.fits"), Prior(scale_length=150, variance=1e-7), "map.h5")
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dustmpi.errors import DustError
from dustmpi.moved import keep_old_paths
from dustmpi.version import __version__

if TYPE_CHECKING:
    from dustmpi.catalog import Catalog
    from dustmpi.fitting import fit
    from dustmpi.maps import DustMap
    from dustmpi.model.prior import Prior
    from dustmpi.pipeline import solve
    from dustmpi.validation import validate

__all__ = ["Catalog", "DustError", "DustMap", "Prior", "__version__", "fit", "solve", "validate"]

keep_old_paths()

# Imported on first use, so that reading a map or printing --help does not load the solvers.
_HOMES = {
    "Catalog": "dustmpi.catalog",
    "DustMap": "dustmpi.maps",
    "Prior": "dustmpi.model.prior",
    "fit": "dustmpi.fitting",
    "solve": "dustmpi.pipeline",
    "validate": "dustmpi.validation",
}


def __dir__() -> list[str]:
    return __all__


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'dustmpi' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
