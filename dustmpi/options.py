"""Options declared once. A field of an `Options` class is the flag, the TOML key and the Python argument."""

import math
import numbers
import operator
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Self, get_args, get_origin

from dustmpi.errors import DustError
from dustmpi.spelling import did_you_mean


@dataclass(frozen=True, kw_only=True)
class Declaration:
    """What `option` records beside the default."""

    help: str
    metavar: str | tuple[str, ...] | None = None
    choices: tuple[str, ...] = ()
    above: float | None = None
    at_least: float | None = None
    at_most: float | None = None
    unit: str | None = None  # lets Python callers pass an astropy Quantity
    auto: bool = False  # the word "auto" stands for None
    words: tuple[str, ...] = ()  # that may stand in place of a number
    # The options of which it holds a table for each key. As flags, they follow it.
    scopes: tuple[str, ...] = ()


def option(default: Any, help: str, **details: Any) -> Any:
    """Declare a field of an `Options` class; `details` are the fields of `Declaration`.

    The annotation gives the type: bool, int, float, str, Path, a tuple of fixed length, `tuple[X, ...]`,
    or `dict[str, str]` (a repeatable KEY=VALUE flag), each optionally with `| None`.
    """
    metadata = {"declaration": Declaration(help=help, **details)}
    if isinstance(default, dict):
        return field(default_factory=default.copy, metadata=metadata)
    return field(default=default, metadata=metadata)


def length_option(help: str, default: Any = None, **details: Any) -> Any:
    """Likewise for a length in pc, or several."""
    return option(default, help, metavar="PC", above=0, unit="pc", **details)


def flag(name: str) -> str:
    """The command-line spelling of an option."""
    return "--" + name.replace("_", "-")


def value_type(annotation: Any) -> Any:
    """An option's annotation without its `| None`."""
    if isinstance(annotation, UnionType):
        return next(kind for kind in get_args(annotation) if kind is not NoneType)
    return annotation


def refuse_unknown(given: Iterable[str], known: Iterable[str], where: str = "") -> None:
    """Raise for the first name in `given` that is not `known`, suggesting the nearest."""
    known = sorted(known)
    for name in given:
        if name not in known:
            cure = did_you_mean(name, known) or f"The options are: {', '.join(known)}."
            raise DustError(f"{where}there is no option '{name}'. {cure}")


@dataclass(frozen=True, kw_only=True)
class Options:
    """Base of the option classes. Values are converted and checked alike, wherever they came from."""

    def __post_init__(self) -> None:
        for item in fields(self):
            value, declared = getattr(self, item.name), item.metadata["declaration"]
            if (value is None and item.default is None) or (declared.auto and value == "auto"):
                value = None
            else:
                value = _convert(value, value_type(item.type), declared, flag(item.name))
            object.__setattr__(self, item.name, value)

    @classmethod
    def names(cls) -> list[str]:
        return [item.name for item in fields(cls)]

    @classmethod
    def pick(cls, values: Mapping[str, Any]) -> Self:
        """From those of the `values` that are this class's."""
        return cls(**{name: values[name] for name in cls.names() if name in values})

    @classmethod
    def create(cls, **values: Any) -> Self:
        """Like the constructor, with a helpful error for a misspelt name."""
        refuse_unknown(values, cls.names())
        return cls(**values)


def _convert(value: Any, kind: Any, declared: Declaration, name: str) -> Any:
    if declared.unit and hasattr(value, "to_value"):
        try:
            value = value.to_value(declared.unit)
        except ValueError:
            raise DustError(f"{name} must be in {declared.unit} or its like, not {value}.") from None
    if get_origin(kind) is tuple:
        return _sequence(value, get_args(kind), declared, name)
    if declared.scopes:
        return _tables(value, name)
    if get_origin(kind) is dict:
        return _mapping(value, declared, name)
    if isinstance(value, str) and value in declared.words:
        return value
    if kind in (int, float):
        return _number(value, kind, declared, name)
    if kind is Path and isinstance(value, str):
        return Path(value)
    if not isinstance(value, kind):
        wanted = {bool: "true or false", str: "text", Path: "the name of a file"}[kind]
        raise DustError(f"{name} must be {wanted}, not {value!r}.")
    if declared.choices and value not in declared.choices:
        raise DustError(f"{name} must be one of {', '.join(declared.choices)}; not {value!r}.")
    return value


def _sequence(value: Any, kinds: tuple[Any, ...], declared: Declaration, name: str) -> tuple[Any, ...]:
    items = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    if kinds[-1] is not Ellipsis and len(items) != len(kinds):
        raise DustError(f"{name} takes {len(kinds)} values, not {len(items)}.")
    return tuple(_convert(item, value_type(kinds[0]), declared, name) for item in items)


def _tables(value: Any, name: str) -> dict[str, dict[str, Any]]:
    if not isinstance(value, Mapping) or not all(isinstance(table, Mapping) for table in value.values()):
        raise DustError(f"{name} must hold a table of options for each name, not {value!r}.")
    return {
        str(key): {str(one).replace("-", "_"): item for one, item in table.items()}
        for key, table in value.items()
    }


def _mapping(value: Any, declared: Declaration, name: str) -> dict[str, str]:
    if isinstance(value, Mapping):
        return {str(key): str(item) for key, item in value.items()}
    pairs: dict[str, str] = {}
    for text in _sequence(value, (str, ...), declared, name):
        key, _, item = text.partition("=")
        if not key or not item:
            raise DustError(f"{name} takes {declared.metavar}, not {text!r}.")
        if pairs.setdefault(key, item) != item:
            raise DustError(f"{name} gives '{key}' twice, as '{pairs[key]}' and '{item}'. Keep one.")
    return pairs


def _number(value: Any, kind: type, declared: Declaration, name: str) -> float:
    try:
        number = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if not math.isfinite(number) or (kind is int and not number.is_integer()):
        wanted = "a whole number" if kind is int else "a finite number"
        choices = " or ".join([wanted, *declared.words, *["auto"] * declared.auto])
        raise DustError(f"{name} must be {choices}, not {value!r}.")
    for words, bound, holds in (
        ("above", declared.above, operator.gt),
        ("at least", declared.at_least, operator.ge),
        ("at most", declared.at_most, operator.le),
    ):
        if bound is not None and not holds(number, bound):
            raise DustError(f"{name} must be {words} {bound:g}, not {number:g}.")
    return kind(value if isinstance(value, numbers.Integral) else number)
