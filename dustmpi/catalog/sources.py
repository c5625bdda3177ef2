"""The roles that a column can play, and the record of which column plays one."""

import logging
import shlex
from collections.abc import Iterable
from dataclasses import dataclass

from dustmpi.catalog import usual_names as usual

log = logging.getLogger(__name__)  # of all advice on columns, so that one filter can reword it

SKY = (("l", "b"), ("ra", "dec"))
DISTANCES = ("distance", "parallax", "distance_modulus")  # in order of preference
MEASURED = (*DISTANCES, "extinction")  # the roles that have errors
ERROR_PARTS = ("_error", "_lower", "_upper")
ROLES = (*SKY[0], *SKY[1], *(role + part for role in MEASURED for part in ("", *ERROR_PARTS)), "x", "y", "z")


@dataclass(frozen=True)
class Source:
    """The column that plays a role. An error may have two: the offsets below and above the value."""

    names: tuple[str, ...]
    unit: str  # "" if neither the file nor the user gives one
    chosen: bool = False  # the user named the column
    unit_chosen: bool = False
    unit_column: str = ""  # gives a unit for each row
    frame: str = ""  # as in its `Heading`, if it is one that can be converted

    @property
    def name(self) -> str:
        return ",".join(self.names)

    @property
    def needs(self) -> tuple[str, ...]:
        return (*self.names, self.unit_column) if self.unit_column else self.names

    def __str__(self) -> str:
        unit = f"({self.unit_column})" if self.unit_column else self.unit
        return self.name + f":{unit}" * bool(unit) + f" from {self.frame}" * bool(self.frame)


Sources = dict[str, Source]  # by role


def quantity_of(role: str) -> str:
    """The role that an error or a limit belongs to: "distance" for "distance_lower", and for "distance"."""
    return role.rpartition("_")[0] if role.endswith(ERROR_PARTS) else role


def standard_unit(role: str) -> str:
    return usual.UNITS[quantity_of(role)]


def column_names(groups: Iterable[Sources]) -> list[str]:
    return [name for sources in groups for source in sources.values() for name in source.needs]


def column_flag(role: str, name: str) -> str:
    """The flag that gives a role to a column, ready for a shell."""
    return "--column " + shlex.quote(f"{role}={name}")


def column_flags(sources: Sources) -> str:
    return " ".join(column_flag(role, source.name) for role, source in sources.items())
