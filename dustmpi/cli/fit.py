"""Fit the model by maximising the evidence, and write it as a file for --config.

Whichever of the model's parameters has no flag is fitted. 'dustmpi solve' runs the same fit by itself;
this command lets you see the result first, and reuse it. With -o, an interrupted fit resumes.

examples:
  dustmpi fit stars.fits -o prior.toml
  dustmpi fit stars.fits -o positive.toml --positive
  dustmpi fit stars.fits --scale-length 150 --prior-mean 0 --fit-alpha
  dustmpi fit stars.fits --bayes-factors --scale-lengths 100 200 400 --plot factors.png
"""

import argparse
import logging
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from dustmpi.bayes import BayesOptions, bayes_factors
from dustmpi.catalog import Catalog
from dustmpi.cli.arguments import add_output, given
from dustmpi.cli.inputs import add_inputs, check_outputs, only, read_inputs
from dustmpi.fitting import LatticeOptions, fit_model, log_warnings
from dustmpi.models import FitOptions, Modelling, ModelOptions
from dustmpi.run.report import summarise_time
from dustmpi.runtime import Checkpoints, Machine, Resources, Shared, Team, progress
from dustmpi.runtime.compiled import using_threads

log = logging.getLogger(__name__)

GROUPS = {
    "model": ModelOptions,
    "fitting": FitOptions,
    "lattice": LatticeOptions,
    "table of Bayes factors": BayesOptions,
    "resources": only(Resources, "threads", "memory", "checkpoint_interval"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    add_output(parser, "PRIOR.toml", "the file to write (default: print it)", required=False)
    parser.add_argument(
        "--bayes-factors",
        action="store_true",
        help="print the paper's table over λ and θ, as any of the table's flags does; then fit only with -o",
    )
    parser.add_argument("--plot", type=Path, metavar="FIGURE.png", help="draw that table")
    add_inputs(parser, GROUPS)


def run(args: argparse.Namespace, team: Team) -> None:
    tabulate = args.bayes_factors or args.plot or given(args, BayesOptions)
    team.on_root(lambda: check_outputs(args))
    catalog, options = read_inputs(args, GROUPS, team)
    if args.output or not tabulate:
        _fit(catalog, options, args, team)
    if tabulate:
        for name in "checkpoint_interval", "cell_size":
            options.pop(name, None)
        table = bayes_factors(catalog, comm=team.comm, **options)
        if team.is_root:
            print(table)
        if args.plot:
            from dustmpi.plotting.style import save_figure
            from dustmpi.plotting.validation import bayes_figure

            team.on_root(lambda: save_figure(bayes_figure(table), args.plot, overwrite=args.overwrite))
            log.info("Wrote %s", args.plot)
    summarise_time(progress.take_timings(), time.monotonic() - args.began)


def _fit(catalog: Shared[Catalog], options: dict[str, Any], args: argparse.Namespace, team: Team) -> None:
    resources, folder = Resources.pick(options), args.output and Path(f"{args.output}.parts")
    checkpoints = Checkpoints(team, folder, resources.checkpoint_interval)
    machine = Machine.survey(team, resources)
    with using_threads(machine.threads):
        result, _ = fit_model(catalog, Modelling.pick(options, machine, checkpoints))
    log_warnings(result.warnings)
    if args.output:
        team.on_root(lambda: result.write(args.output, overwrite=args.overwrite))
        log.info("Wrote %s. Use it with --config %s", args.output, args.output)
        if team.is_root:
            for saved in folder.glob("*fit-*.npz"):
                saved.unlink(missing_ok=True)
            with suppress(OSError):
                folder.rmdir()
    elif team.is_root:
        print(result.to_toml(), end="")
