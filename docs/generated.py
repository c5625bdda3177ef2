"""Directives that write the reference: {commands} from the parsers, {public-names} from the docstrings."""

import argparse
import re
from collections.abc import Iterator
from importlib import import_module

from docutils.nodes import Node
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from dustmpi.cli.main import COMMANDS, build_parser

# Each module's `__all__` is public, or else all that it defines; or, where they are listed, just those names.
PUBLIC = {
    "dustmpi": "",
    "dustmpi.maps.sightline": "Sightline",
    "dustmpi.maps.clouds": "find_clouds clouds_toward",
    "dustmpi.maps.export": "",
    "dustmpi.maps.dustmap": "GridError",
    "dustmpi.extinction_law": "Dereddening",
    "dustmpi.catalog": (
        "CatalogOptions read_positions read_share read_table subsample table_positions write_table"
    ),
    "dustmpi.fitting": "Fit",
    "dustmpi.validation": "Validation",
    "dustmpi.bayes": "",
    "dustmpi.plotting.views": "",
    "dustmpi.plotting.slices": "",
    "dustmpi.plotting.style": "",
    "dustmpi.plotting.comparison": "",
    "dustmpi.mocks": "",
    "dustmpi.mocks.scores": "",
    "dustmpi.paper": "",
    "dustmpi.units": "",
    "dustmpi.errors": "Stopped",
    "dustmpi.pipeline": "run stitch",
    "dustmpi.request": "Request",
    "dustmpi.runtime.ranks": "Team",
    "dustmpi.cli.main": "main",
}


class PublicNames(SphinxDirective):
    def run(self) -> list[Node]:
        lines = [line for module, names in PUBLIC.items() for line in _module(module, names.split())]
        return self.parse_text_to_nodes("\n".join(lines), allow_section_headings=True)


def _module(module: str, names: list[str]) -> Iterator[str]:
    yield from (f"## {module}", "```{eval-rst}")
    for name in names:
        is_class = isinstance(getattr(import_module(module), name), type)
        yield f".. auto{'class' if is_class else 'function'}:: {module}.{name}"
    yield from ("" if names else f".. automodule:: {module}", "```")


class Commands(SphinxDirective):
    def run(self) -> list[Node]:
        explained: dict[str, str] = {}
        lines = [line for command in COMMANDS for line in _command(command, explained)]
        return self.parse_text_to_nodes("\n\n".join(lines), allow_section_headings=True)


def _command(name: str, explained: dict[str, str]) -> Iterator[str]:
    """`explained` holds the first command that listed each group of flags, so that none is listed twice."""
    (commands,) = (one for one in build_parser(name)._actions if isinstance(one, argparse._SubParsersAction))
    parser = commands.choices[name]
    summary, _, rest = str(parser.description).partition("\n\n")
    yield from (f"## {name}", _plain(summary), f"```text\n{rest}```")
    for group in parser._action_groups:
        actions = [action for action in group._group_actions if not action.dest.startswith("help")]
        text = "\n\n".join(f"`{_usage(action)}`\n: {_plain(action.help or '')}" for action in actions)
        if group in (parser._positionals, parser._optionals):
            yield text
        elif (first := explained.setdefault(text, name)) == name:
            yield from (f"### {group.title}", text)
        else:
            yield f"It takes the flags of `{first}` under “{group.title}”."


def _usage(action: argparse.Action) -> str:
    values = [action.metavar] if isinstance(action.metavar, str) else action.metavar or []
    more = ["..."] * (action.nargs == "+")
    return " ".join([", ".join(action.option_strings), *values, *more]).strip().replace("|", " | ")


def _plain(text: str) -> str:
    """Help text, in which nothing is Markdown."""
    return re.sub(r"([*_\[\]<>])", r"\\\1", text.replace("%%", "%"))


def setup(app: Sphinx) -> None:
    app.add_directive("commands", Commands)
    app.add_directive("public-names", PublicNames)
