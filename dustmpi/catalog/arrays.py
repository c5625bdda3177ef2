"""Numbers in any of Python's containers → plain floats."""

from typing import Any

import numpy as np

from dustmpi.units import Array


def as_floats(values: Any, unit: str) -> Array:
    """From a list, an array, a Quantity, or a column or frame of astropy or pandas. NaN where masked.

    Raises TypeError or ValueError for what is not numbers, or cannot be converted to `unit`.
    """
    if values is None:
        raise TypeError("it is None")
    if is_pandas(values):  # its `mask` is a method, and its `unit` may be a column
        return values.to_numpy(float, na_value=np.nan)
    if isinstance(values, list | tuple) and values and hasattr(values[0], "unit"):
        return np.array([as_floats(item, unit) for item in values])
    if hasattr(values, "filled"):
        values = values.astype(float).filled(np.nan)
    if getattr(values, "unit", None):
        values = values.to(unit).value
    return np.asarray(values, float)


def is_frame(values: Any) -> bool:
    return is_pandas(values) and hasattr(values, "columns")


def is_pandas(values: Any) -> bool:
    """Whether this is a frame or a series, without the cost of importing pandas."""
    return any(kind.__module__.startswith("pandas") for kind in type(values).__mro__)
