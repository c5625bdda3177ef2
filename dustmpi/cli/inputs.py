"""The arguments of the commands that start from a catalogue."""

import argparse
from collections.abc import Mapping
from dataclasses import field, fields, make_dataclass
from pathlib import Path
from typing import Any

from dustmpi.catalog import Catalog, CatalogOptions, read_share
from dustmpi.cli.arguments import add_options, apply_config, collect, given
from dustmpi.options import Options
from dustmpi.request import OPTIONS
from dustmpi.runtime import Shared, Team, progress
from dustmpi.runtime.files import check_writable


def only(options: type[Options], *names: str) -> type[Options]:
    """A class with some of the fields of `options`, for a command that has no use for the others."""
    kept = [
        (item.name, item.type, field(default=item.default, metadata=item.metadata))
        for item in fields(options)
        if item.name in names
    ]
    return make_dataclass(options.__name__, kept, bases=(Options,), frozen=True, kw_only=True)


def add_inputs(parser: argparse.ArgumentParser, groups: Mapping[str, type[Options]]) -> None:
    """Add the catalogue, --config, and the flags of some option classes under their titles."""
    parser.add_argument(
        "catalog",
        nargs="+",
        type=Path,
        metavar="CATALOG",
        help="a table of stars, a folder of them or a quoted pattern; or several, each its own catalogue",
    )
    parser.add_argument(
        "--config",
        type=Path,
        metavar="RUN.toml",
        help="read options from a file, as scale_length = 150, or the model from a map; flags win",
    )
    add_options(parser, CatalogOptions, "catalogue")
    for title, options in groups.items():
        add_options(parser, options, title)


def check_outputs(args: argparse.Namespace) -> None:
    """Refuse, before the work, an optional -o or --plot that could not be written."""
    if args.output:
        check_writable(args.output, overwrite=args.overwrite)
    if args.plot:
        from dustmpi.plotting.style import check_figure_path

        check_figure_path(args.plot, overwrite=args.overwrite)


def read_inputs(
    args: argparse.Namespace, groups: Mapping[str, type[Options]], team: Team
) -> tuple[Shared[Catalog], dict[str, Any]]:
    """The stars, and the options given for `groups`. Collective.

    One configuration file serves every command, so it may also hold options of a solve that this one lacks.
    """
    if args.config:
        known: list[type[Options]] = [CatalogOptions, *OPTIONS.values(), *groups.values()]
        apply_config(args, args.config, [name for options in known for name in options.names()])
    for options in groups.values():
        collect(args, options)  # a mistake should not wait for a large catalogue to be read
    with progress.stage("read"):
        catalog = Shared.joining(read_share(args.catalog, team, **given(args, CatalogOptions)), team)
    return catalog, {
        name: value for options in groups.values() for name, value in given(args, options).items()
    }
