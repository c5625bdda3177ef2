"""What a fit of either model is given, what it finds, and the file that holds that."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dustmpi.catalog import Catalog
from dustmpi.errors import DustError
from dustmpi.model.options import CommonOptions
from dustmpi.model.systematics import Systematics
from dustmpi.runtime import Checkpoints, Machine, Shared
from dustmpi.runtime.files import atomic

_FEWEST_STARS = 10
UNITS = {
    "scale_length": " pc",
    "variance": " pc⁻²",
    "alpha": "",
    "prior_mean": " pc⁻¹",
    "scatter": " mag",
    "scales": " pc",
    "median_density": " pc⁻¹",
    "scale_height": " pc",
    "outlier_width": " mag",
    "offsets": " mag",
    "fitted_cell_size": " pc",
}


@dataclass(frozen=True)
class FitTask:
    catalog: Catalog  # a fair sample, on every rank
    stars: Shared[Catalog]  # all of them
    cell_size: float | None  # of the solve that is to follow, if the user gave it
    max_iterations: int
    machine: Machine
    checkpoints: Checkpoints

    def require_stars(self, flags: str) -> None:
        """`flags` are those that would spare the fit."""
        if len(self.catalog) < _FEWEST_STARS:
            raise DustError(
                f"a fit needs at least {_FEWEST_STARS} stars, and the catalogue has {len(self.catalog)}. "
                f"Give 'dustmpi solve' both {flags}."
            )


def rounded(value: float) -> float:
    """To four digits, so that rounding errors, which differ with the threads, do not reach the map."""
    return float(f"{value:.4g}")


def stated_terms(
    terms: Systematics, given: CommonOptions, inflation_errors: Sequence[float]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options that state a fit's systematics, and the errors of those that it fitted."""
    options, errors = given.terms().options, {}
    found = terms.errors | {"error_inflations": list(inflation_errors)}
    for (name, values), is_open in zip(found.items(), given.open_terms, strict=True):
        if is_open.any():
            options[name] = np.where(
                is_open, list(map(rounded, getattr(terms, name))), options[name]
            ).tolist()
            errors[name] = values
    if terms.systematics_covariance:  # more digits, as the terms can be strongly correlated
        options["systematics_covariance"] = [float(f"{value:.6g}") for value in terms.systematics_covariance]
    return options, errors


@dataclass(frozen=True)
class FitResult:
    options: dict[str, Any]  #: the fields of `ModelOptions` that state the model
    errors: dict[str, Any]  #: 1 σ, of each that was fitted and is not at a bound
    log_evidence: float | None  #: of the stars that `method` names; None if the model has none
    method: str
    warnings: list[str]

    @property
    def provenance(self) -> str:
        return self.method + ("" if self.log_evidence is None else f"; ln evidence {self.log_evidence:.2f}")

    def to_toml(self) -> str:
        """The text of a file for --config."""
        lines = [f"# Fitted by dustmpi: {self.provenance}"]
        for name, value in self.options.items():
            remark = self._remark(name)
            lines.append(f"{name} = {json.dumps(value, ensure_ascii=False)}{remark and '  #'}{remark}")
        return "\n".join([*lines, ""])

    def write(self, path: str | Path, *, overwrite: bool = False) -> None:
        with atomic(Path(path), overwrite=overwrite) as temporary:
            temporary.write_text(self.to_toml(), encoding="utf-8")

    def _remark(self, name: str) -> str:
        """The error of an option, or those of its several values, and its unit."""
        errors = self.errors.get(name, [])
        errors = errors if isinstance(errors, list) else [errors]
        margin = ", ".join(f"{float(f'{error:.2g}'):g}" for error in errors)
        return f"{margin and ' ± '}{margin}{UNITS.get(name, '')}"
