"""The public interface as plain data: names, their arguments, and each command's flags.

At a release, `python tests/releases/interface.py > tests/releases/VERSION/interface.json` pins it.
"""

import inspect
import json
import re
from dataclasses import fields, is_dataclass
from importlib import import_module

# For each public module, its public names; None stands for its `__all__`, or else for all that it defines.
MODULES = {
    "dustmpi": None,
    "dustmpi.catalog": None,
    "dustmpi.cli.main": ["main"],
    "dustmpi.errors": None,
    "dustmpi.inference.bayes": None,
    "dustmpi.inference.fitting": ["Fit", "fit"],
    "dustmpi.inference.mock": None,
    "dustmpi.inference.score": None,
    "dustmpi.inference.score.figure": None,
    "dustmpi.inference.validation": ["Validation", "validate"],
    "dustmpi.maps": None,
    "dustmpi.maps.export": None,
    "dustmpi.maps.plot": None,
    "dustmpi.maps.slices": None,
    "dustmpi.maps.style": None,
    "dustmpi.paper": None,
    "dustmpi.parallel": ["ALONE"],
    "dustmpi.pipeline": ["run", "solve", "stitch"],
    "dustmpi.request": ["Request"],
    "dustmpi.units": ["MAG_PER_ATTENUATION", "distance_of", "to_cartesian", "to_galactic"],
}


def arguments(thing):
    """Each parameter as [name, kind, whether it is required]; None for what is not called."""
    if not (inspect.isfunction(thing) or inspect.ismethod(thing) or inspect.isclass(thing)):
        return None
    if inspect.isclass(thing) and issubclass(thing, Exception):
        return None
    parameters = inspect.signature(thing).parameters.values()
    return [[each.name, each.kind.name, each.default is each.empty] for each in parameters]


def members(kind):
    """The public attributes of a class, with the fields of a dataclass."""
    inherited = dir(Exception) if issubclass(kind, Exception) else []
    names = {name for name in dir(kind) if not name.startswith("_") and name not in inherited}
    return sorted(names | {item.name for item in (fields(kind) if is_dataclass(kind) else ())})


def flags(command):
    """How many values each flag takes, and its choices. A TOML key is a flag's name."""
    from dustmpi.cli.main import build_parser

    parser = build_parser(command)._subparsers._group_actions[0].choices[command]
    return {
        name: [action.nargs, action.metavar.split("|") if str(action.metavar).islower() else None]
        for action in parser._actions
        for name in action.option_strings
    }


def _defined(module):
    return [
        name
        for name in vars(module)
        if not name.startswith("_")
        and name != "log"
        and re.search(rf"(?m)^(def |class )?{name}\b", inspect.getsource(module))
    ]


def describe():
    from dustmpi.cli.main import COMMANDS

    names = {}
    for path, listed in MODULES.items():
        module = import_module(path)
        for name in listed or getattr(module, "__all__", None) or _defined(module):
            thing = getattr(module, name)
            names[f"{path}:{name}"] = arguments(thing)
            for member in members(thing) if inspect.isclass(thing) else ():
                names[f"{path}:{name}.{member}"] = arguments(getattr(thing, member, None))
    return {"names": names, "commands": {command: flags(command) for command in COMMANDS}}


if __name__ == "__main__":
    sections = (
        f'"{title}": {{\n' + ",\n".join(f'"{key}": {json.dumps(value)}' for key, value in rows.items())
        for title, rows in describe().items()
    )
    print("{" + "\n},\n".join(sections) + "\n}}")
