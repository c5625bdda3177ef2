"""From `Options` classes to flags, and from flags and a TOML file back to `Options`."""

import argparse
import logging
import re
import tomllib
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar, get_args, get_origin

import h5py

from dustmpi.catalog.code_pages import ASSUMED, decode, is_utf8, wide_encoding
from dustmpi.catalog.where import all_of
from dustmpi.errors import DustError
from dustmpi.maps import DustMap
from dustmpi.maps.caveats import fit_warnings
from dustmpi.options import Options, flag, refuse_unknown, value_type
from dustmpi.runtime import files

log = logging.getLogger(__name__)

SomeOptions = TypeVar("SomeOptions", bound=Options)

# A string or a comment, which stays as it is; or a no-break space, which text copied from a page may have.
_STRING_OR_ODD_SPACE = re.compile(r"""("(?:\\.|[^"\\])*"|'[^']*'|#.*)|[\u00a0\u2009\u202f]""")


class _OpenScope(argparse.Action):
    """A flag such as --for-file. Its last table is the one that `_InScope` fills."""

    def __call__(self, parser: Any, namespace: Any, key: Any, option_string: Any = None) -> None:
        tables = vars(namespace).setdefault(self.dest, {})
        tables[key] = tables.pop(key, {})


class _InScope(argparse.Action):
    """Its `const` names the flag that it may follow, and says whether its values make a list."""

    def __call__(self, parser: Any, namespace: Any, value: Any, option_string: Any = None) -> None:
        scope, is_list = self.const
        values = [vars(namespace), *getattr(namespace, scope, {}).values()][-1]
        if is_list:
            value = [*values.get(self.dest, []), value]
        elif self.dest == "where" and "where" in values:
            value = all_of([values["where"], value])
        values[self.dest] = value


def add_options(parser: argparse.ArgumentParser, options: type[Options], title: str) -> None:
    """Give `parser` a group of flags, one for each field of `options`."""
    group = parser.add_argument_group(title)
    scopes = {name: item.name for item in fields(options) for name in item.metadata["declaration"].scopes}
    for item in fields(options):
        declared, kind = item.metadata["declaration"], value_type(item.type)
        shape: dict[str, Any] = {"metavar": declared.metavar or "|".join(declared.choices) or None}
        if declared.scopes:
            shape["action"] = _OpenScope
        elif item.name in scopes:
            shape |= {"action": _InScope, "const": (scopes[item.name], get_origin(kind) is dict)}
        elif kind is bool:
            shape = {"action": "store_true" if item.default is False else argparse.BooleanOptionalAction}
        elif get_origin(kind) is dict:
            shape["action"] = "append"
        elif get_origin(kind) is tuple:
            shape["nargs"] = "+" if Ellipsis in get_args(kind) else len(get_args(kind))
        text = declared.help.replace("%", "%%")
        if kind in (int, float, str) and item.default is not None:
            text += f" (default: {item.default})"
        group.add_argument(flag(item.name), help=text, default=argparse.SUPPRESS, **shape)


def add_output(parser: argparse.ArgumentParser, metavar: str, help: str, *, required: bool = True) -> None:
    """Add -o and --overwrite."""
    parser.add_argument("-o", "--output", type=Path, required=required, metavar=metavar, help=help)
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")


def add_column_roles(parser: argparse.ArgumentParser, example: str) -> None:
    """Add --column, for a table of positions."""
    text = f"the column that plays a role, such as {example}; repeatable"
    parser.add_argument("--column", action="append", default=[], metavar="ROLE=NAME[:UNIT]", help=text)


def check_output(args: argparse.Namespace, what: str) -> None:
    """Refuse, before any work, an output that is the command's own map, or that cannot be written."""
    if args.output.resolve() == args.map.resolve():
        raise DustError(f"{args.output} is the map itself. Give the {what} another name after -o.")
    files.check_writable(args.output, overwrite=args.overwrite)


def given(args: argparse.Namespace, options: type[Options]) -> dict[str, Any]:
    """The values that the user gave for the fields of `options`, as keyword arguments."""
    return {name: getattr(args, name) for name in options.names() if hasattr(args, name)}


def collect(args: argparse.Namespace, options: type[SomeOptions]) -> SomeOptions:
    """The checked `options`, from what the user gave."""
    return options(**given(args, options))


def apply_config(args: argparse.Namespace, path: Path, known: Iterable[str]) -> None:
    """Fill in, from a TOML file or from the model of a map, the options that no flag set."""
    values = _model_of_map(path) if h5py.is_hdf5(path) else _read_toml(path)
    values = {key.replace("-", "_"): value for key, value in values.items()}
    refuse_unknown(values, known, where=f"{path}: ")
    _fill_in(vars(args), values)


def _fill_in(flags: dict[str, Any], values: dict[str, Any]) -> None:
    """Flags override a table key by key."""
    for name, value in values.items():
        name = name if name.replace("-", "_") not in flags else name.replace("-", "_")
        given = flags.setdefault(name, value)
        if isinstance(value, dict) and isinstance(given, list):  # of KEY=VALUE
            taken = {text.partition("=")[0] for text in given}
            given += [f"{key}={item}" for key, item in value.items() if key not in taken]
        elif isinstance(value, dict) and isinstance(given, dict) and given is not value:
            _fill_in(given, value)


def _model_of_map(path: Path) -> dict[str, Any]:
    from dustmpi.models import stored_model  # commands that only read maps do not load the solvers

    with DustMap.open(path) as dust:
        log.info("Taking the model of the map %s.", path)
        return stored_model(dust.attrs) | {"fit_warnings": fit_warnings(dust.attrs) or None}


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        text, assumed = _as_text(path)
        values = tomllib.loads(text)
    except OSError as error:
        raise DustError(f"cannot read {path}: {error.strerror}. Check the name after --config.") from error
    except ValueError as error:
        raise DustError(f"{path} is not TOML: {error}. A line reads: scale_length = 150") from error
    if assumed:
        log.warning("line %d of %s is not in UTF-8, so %s is assumed.", assumed[0], path, ASSUMED)
    return values


def _as_text(path: Path) -> tuple[str, list[int]]:
    """TOML is UTF-8 by its standard, but editors and PowerShell save other encodings and line ends.

    Also returns the numbers of the lines whose encoding had to be assumed.
    """
    data = path.read_bytes()
    if encoding := wide_encoding(data):
        data = data.decode(encoding).encode()
    lines, assumed = [], []
    for number, line in enumerate(data.splitlines(), start=1):
        if not is_utf8(line) and not line.lstrip().startswith(b"#"):
            assumed.append(number)
        lines.append(_STRING_OR_ODD_SPACE.sub(lambda found: found[1] or " ", decode(line).lstrip("\ufeff")))
    return "\n".join(lines), assumed
