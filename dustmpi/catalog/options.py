"""How a catalogue is read, and which of its stars are kept."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any, Self

from dustmpi.catalog.where import Where, all_of
from dustmpi.errors import DustError
from dustmpi.options import Options, flag, option, refuse_unknown

_OF_FILES = (
    "column",
    "where",
    "extinction_scale",
    "extinction_error",
    "band",
    "parallax_zero_point",
    "min_parallax_snr",
)


@dataclass(frozen=True, kw_only=True)
class CatalogOptions(Options):
    """The keyword arguments of `Catalog.read`."""

    column: dict[str, str] = option(  # noqa: RUF009
        {},
        "the column that plays a role, such as distance=dist50:kpc; repeatable. Roles: l, b or ra, dec; "
        "distance, parallax or distance_modulus; extinction; and for the last four ROLE_error, or ROLE_lower "
        "and ROLE_upper",
        metavar="ROLE=NAME[:UNIT]",
    )
    where: str | None = option(
        None,
        'keep the rows that meet a condition on any columns, such as "ruwe < 1.4 and flags < 8"',
        metavar="CONDITION",
    )
    for_file: dict[str, dict[str, Any]] = option(  # noqa: RUF009
        {},
        f"after it, these hold for that file, folder or pattern alone: {', '.join(map(flag, _OF_FILES))}",
        metavar="FILE",
        scopes=_OF_FILES,
    )
    extinction_scale: float | None = option(
        None, "multiply extinctions and their errors, as by 3.1 for E(B-V)", metavar="FACTOR", above=0
    )
    extinction_error: float | None = option(
        None, "one error for every star, in place of the catalogue's", metavar="MAG", above=0, unit="mag"
    )
    band: str | None = option(
        None, "the band of the extinctions, after any scale (default: from the column's name)", metavar="NAME"
    )
    parallax_zero_point: float = option(
        0.0, "subtracted from each parallax; about -0.017 for Gaia DR3", metavar="MAS", unit="mas"
    )
    min_parallax_snr: float = option(
        5.0,
        "where distances come from parallaxes, keep stars with at least this parallax / error; 0 keeps all",
        metavar="RATIO",
        at_least=0,
    )
    distance_range: tuple[float, float] | None = option(
        None, "keep stars between these distances, in pc", metavar=("NEAR", "FAR"), at_least=0, unit="pc"
    )
    max_distance_error: float | None = option(
        None, "keep stars with at most this error / distance, such as 0.1", metavar="FRACTION", above=0
    )
    sky_box: tuple[float, float, float, float] | None = option(
        None,
        "keep stars from longitude L0 up to L1 and latitude B0 to B1, in deg; 350 10 -5 5 crosses l = 0",
        metavar=("L0", "L1", "B0", "B1"),
        at_least=-360,
        at_most=360,
        unit="deg",
    )
    drop_negative: bool = option(False, "drop stars of negative extinction (this biases thin dust upward)")
    drop_repeats: bool = option(False, "of the rows that have the same position, keep only the first")
    subsample: int | None = option(
        None, "keep this many stars, drawn after the cuts", metavar="COUNT", at_least=1
    )
    subsample_by: str = option(
        "uniform", "draw evenly, or in proportion to the rank of the extinction", choices=("uniform", "rank")
    )
    subsample_seed: int = option(0, "seed of that draw", metavar="N", at_least=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.distance_range and self.distance_range[0] >= self.distance_range[1]:
            raise DustError("--distance-range takes the near distance and then a larger one, in pc.")
        if self.sky_box and not -90 <= self.sky_box[2] <= self.sky_box[3] <= 90:
            raise DustError("--sky-box takes L0 L1 B0 B1, with -90 <= B0 <= B1 <= 90.")
        if self.extinction_error and any(role.startswith("extinction_") for role in self.column):
            raise DustError("--extinction-error takes the place of the errors that --column names. Keep one.")
        if self.where is not None:
            Where(self.where)
        for file, settings in self.for_file.items():
            refuse_unknown(settings, _OF_FILES, f"for {file} alone, ")
            if not settings:
                raise DustError(f"--for-file {file} would have no effect. Put that file's flags after it.")
            converted = CatalogOptions(**settings)
            self.for_file[file] = {name: getattr(converted, name) for name in settings}

    def with_settings(self, *settings: dict[str, Any]) -> Self:
        """Those of one catalogue, given some entries of `for_file`. Its rows must meet every `where`."""
        options = replace(self, for_file={})
        for each in settings:
            wheres = [text for text in (options.where, each.get("where")) if text]
            joined = {"column": options.column | each.get("column", {}), "where": all_of(wheres)}
            options = replace(options, **each | joined)
        return options

    @property
    def condition(self) -> Where | None:
        return Where(self.where) if self.where else None

    def require_effect(self, given: Collection[str], columns: dict[str, str]) -> None:
        """Refuse the options named in `given` that ask for something, and do nothing with these columns."""
        distance = columns.get("distance") or columns.get("distance_modulus")
        parallaxes = f"the distances come from '{distance}'. Leave it out, or say --column parallax=NAME"
        errors = "the parallaxes have no errors. Leave it out, or say --column parallax_error=NAME"
        has_errors = "parallax_error" in columns or "parallax_lower" in columns
        idle = {
            "parallax_zero_point": "parallax" not in columns and parallaxes,
            "min_parallax_snr": not has_errors and (errors if "parallax" in columns else parallaxes),
            "subsample_by": not self.subsample and "nothing is drawn. Add --subsample COUNT",
            "subsample_seed": not self.subsample and "nothing is drawn. Add --subsample COUNT",
        }
        is_record = idle.keys() <= set(given)  # of an earlier read, with its defaults
        for name, reason in idle.items():
            is_asked = getattr(self, name) != getattr(CatalogOptions, name) if is_record else name in given
            if reason and is_asked and getattr(self, name):
                raise DustError(f"{flag(name)} would have no effect, as {reason}.")
