"""The public interface as plain data: names and their arguments, results, keywords, flags and TOML keys.

At a release, once answers.py has written its files, this pins it:

    python tests/releases/interface.py tests/releases/VERSION
"""

import contextlib
import inspect
import io
import json
import symtable
import sys
import tempfile
import tomllib
from dataclasses import fields, is_dataclass
from functools import partial
from importlib import import_module
from operator import attrgetter
from pathlib import Path

from dustmpi.inference.bayes import bayes_factors

from dustmpi import Catalog, DustError, DustMap, Prior, fit, solve, validate
from dustmpi.cli.main import COMMANDS, build_parser, main
from dustmpi.maps.export import export
from dustmpi.mocks import make_mock
from dustmpi.mocks.scores import score_map
from dustmpi.plotting.views import plot
from dustmpi.request import Request
from dustmpi.runtime.ranks import Team

# The public names of the newest release's modules. None stands for `__all__`, or else all that one defines.
# The old paths in dustmpi/moved.py are added to these.
MODULES = {
    "dustmpi": None,
    "dustmpi.catalog": None,
    "dustmpi.cli.main": ["main"],
    "dustmpi.errors": None,
    "dustmpi.inference.bayes": None,
    "dustmpi.inference.fitting": ["Fit", "fit"],
    "dustmpi.inference.validation": ["Validation", "validate"],
    "dustmpi.maps": None,
    "dustmpi.maps.dustmap": None,
    "dustmpi.maps.export": None,
    "dustmpi.mocks": None,
    "dustmpi.mocks.scores": None,
    "dustmpi.paper": None,
    "dustmpi.pipeline": ["run", "solve", "stitch"],
    "dustmpi.plotting.comparison": None,
    "dustmpi.plotting.slices": None,
    "dustmpi.plotting.style": None,
    "dustmpi.plotting.views": None,
    "dustmpi.request": ["Request"],
    "dustmpi.runtime.ranks": ["Team"],
    "dustmpi.units": ["MAG_PER_ATTENUATION", "distance_of", "to_cartesian", "to_galactic"],
}

# Attributes of `results` that have no public class. All of a result's members are pinned, but of these only
# the fields.
PARTS = {
    "fit": ["model", "model.outliers"],
    "positive fit": ["model", "model.outliers"],
    "validation": ["baseline", "model", "outliers"],
    "request": ["model", "inference", "contents", "method", "resources"],
}
INCIDENTAL = "log", "Result"  # a logger and a type variable
UNKNOWN = "zzzzzz"  # like no option, so that its refusal lists them all


def arguments(thing):
    """Each parameter as [name, kind, whether it is required]; None for what is not called."""
    if not (inspect.isfunction(thing) or inspect.ismethod(thing) or inspect.isclass(thing)):
        return None
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return None
    parameters = inspect.signature(thing).parameters.values()
    return [[each.name, each.kind.name, each.default is each.empty] for each in parameters]


def members(thing):
    """The public attributes of a class or an object, with the fields of a dataclass."""
    inherited = dir(Exception) if inspect.isclass(thing) and issubclass(thing, Exception) else []
    names = {name for name in dir(thing) if not name.startswith("_") and name not in inherited}
    return sorted(names | {item.name for item in (fields(thing) if is_dataclass(thing) else ())})


def results(folder):
    """What the public calls return, for the files in `folder`. Their classes may move and change names."""
    catalog, prior = Catalog.read(folder / "disk.csv"), Prior(150, 1e-6)
    positive = fit(catalog, cell_size=100, **tomllib.loads((folder / "positive.toml").read_text("utf-8")))
    mock = make_mock("disk", stars=10)
    with DustMap.open(folder / "map.h5") as dust:
        return {
            "catalog": catalog,
            "fit": fit(catalog, scale_length=150),
            "positive fit": positive,
            "positive prior": positive.prior,
            "validation": validate(catalog, prior),
            "Bayes factors": bayes_factors(catalog, scale_lengths=[150], variances=[1e-6]),
            "request": Request.create(catalog, prior, {}, Team()),
            "team": Team(),
            "map": dust,
            "grid": dust.grid,
            "grid error": dust.grid_error,
            "mock": mock,
            "truth": mock.truth,
            "score": score_map(dust, mock.truth)["voxels"],
        }


def attributes(folder):
    """The attributes of the results, with the arguments of those that are methods."""
    found = {}
    for title, result in results(folder).items():
        for name in members(result):
            found[f"{title}:{name}"] = arguments(getattr(type(result), name, None))
        for part in PARTS.get(title, ()):
            found |= {f"{title}:{part}.{name}": None for name in members(attrgetter(part)(result))}
    return found


def keywords(folder):
    """The names that each function with **options takes, and the roles of a column."""
    catalog, found = Catalog.read(folder / "disk.csv"), {}
    with DustMap.open(folder / "map.h5") as dust:
        calls = {
            **{each.__name__: partial(each, catalog) for each in (solve, fit, validate, bayes_factors)},
            "Catalog.read": partial(Catalog.read, folder / "disk.csv"),
            "Catalog.from_table": partial(Catalog.from_table, catalog.to_table()),
            "column": lambda **roles: Catalog.read(folder / "disk.csv", column=roles),
            "make_mock": partial(make_mock, "disk"),
            "export": partial(export, dust, "never.fits"),
            "plot": partial(plot, dust),
        }
        for title, call in calls.items():
            try:
                call(**{UNKNOWN: "l"})
            except DustError as error:
                found[title] = _listed(str(error))
    return found


def flags(command):
    """How many values each flag or positional argument takes, and its choices. "" is dustmpi itself."""
    parser = build_parser(command)
    if command:
        parser = parser._subparsers._group_actions[0].choices[command]
    positional = [action for action in parser._actions if not action.option_strings]
    return {
        name: [action.nargs, _choices(action)]
        for action in parser._actions
        for name in action.option_strings or [f"argument {positional.index(action) + 1}"]
    }


def refusal(command, keys):
    """What a command says to a --config file with these keys. With no catalogue, it does no work."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()) as said:
        config = Path(folder, "run.toml")
        config.write_text("".join(f"{key} = 1\n" for key in keys))
        main([command, f"{folder}/absent.csv", "-o", f"{folder}/out.h5", "--config", str(config)])
    return said.getvalue()


def _listed(message):
    return sorted(set(message.split(" are: ")[1].rstrip(".\n").split(", ")))


def _choices(action):
    if action.choices:
        return list(action.choices)
    return action.metavar.split("|") if str(action.metavar).islower() else None


def _public(module):
    symbols = symtable.symtable(inspect.getsource(module), module.__name__, "exec").get_symbols()
    defined = [symbol.get_name() for symbol in symbols if symbol.is_assigned()]
    return getattr(module, "__all__", [name for name in defined if name[0] != "_" and name not in INCIDENTAL])


def describe(folder):
    from dustmpi.moved import NEW_PATHS

    names, tables = {}, {}
    for path, listed in (MODULES | dict.fromkeys(NEW_PATHS)).items():
        for name in listed or _public(import_module(NEW_PATHS.get(path, path))):
            thing = getattr(import_module(path), name)
            names[f"{path}:{name}"] = arguments(thing)
            for member in members(thing) if inspect.isclass(thing) else ():
                names[f"{path}:{name}.{member}"] = arguments(getattr(thing, member, None))
            if isinstance(thing, dict):
                tables[f"{path}:{name}"] = list(thing)
    commands = {command: flags(command) for command in ("", *COMMANDS)}
    configured = [command for command in COMMANDS if "--config" in commands[command]]
    return {
        "names": names,
        "tables": tables,
        "attributes": attributes(folder),
        "keywords": keywords(folder),
        "commands": commands,
        "toml": {command: _listed(refusal(command, [UNKNOWN])) for command in configured},
    }


if __name__ == "__main__":
    sections = (
        f'"{title}": {{\n' + ",\n".join(f'"{key}": {json.dumps(value)}' for key, value in rows.items())
        for title, rows in describe(Path(sys.argv[1])).items()
    )
    Path(sys.argv[1], "interface.json").write_text("{" + "\n},\n".join(sections) + "\n}}\n")
