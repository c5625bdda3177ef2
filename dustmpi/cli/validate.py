"""Predict each star from the others, and say whether the error bars are honest.

It takes the model and method flags of solve, and fits the model as solve would.
z is a star's residual over its standard deviation: it should have a mean of 0 and a spread of 1.
With --positive, both models are tried on the same folds, and it says which to use.

examples:
  dustmpi validate stars.fits
  dustmpi validate stars.fits --positive
  dustmpi validate near.fits far/ --positive --against ruwe teff --plot residuals.png
  dustmpi validate stars.fits --config prior.toml -o residuals.ecsv --plot residuals.png
  mpirun -n 8 dustmpi validate stars.fits --scale-length 150 --variance 1e-7 --folds 10
"""

import argparse
import logging
import time
from pathlib import Path

from dustmpi.catalog import write_table
from dustmpi.catalog.writing import format_of
from dustmpi.cli.arguments import add_output
from dustmpi.cli.inputs import add_inputs, check_outputs, only, read_inputs
from dustmpi.models import FitOptions, MethodOptions, ModelOptions
from dustmpi.run.report import summarise_time
from dustmpi.runtime import Resources, Team, progress
from dustmpi.validation import Validation, ValidationOptions, validate

log = logging.getLogger(__name__)

GROUPS = {
    "validation": ValidationOptions,
    "model": ModelOptions,
    "fitting": FitOptions,
    "method": MethodOptions,
    "resources": only(Resources, "threads", "memory"),
}


def configure(parser: argparse.ArgumentParser) -> None:
    add_output(
        parser, "TABLE", "write a row for each star, as .csv, .ecsv, .fits or the like", required=False
    )
    parser.add_argument("--plot", type=Path, metavar="FIGURE.png", help="draw the residuals")
    add_inputs(parser, GROUPS)


def run(args: argparse.Namespace, team: Team) -> None:
    team.on_root(lambda: _check_outputs(args))
    catalog, options = read_inputs(args, GROUPS, team)
    result = validate(catalog, comm=team.comm, **options)
    team.on_root(lambda: _report(result, args))
    summarise_time(progress.take_timings(), time.monotonic() - args.began)


def _check_outputs(args: argparse.Namespace) -> None:
    check_outputs(args)
    if args.output:
        format_of(args.output)  # an unknown format is found now, and not after the work


def _report(result: Validation, args: argparse.Namespace) -> None:
    print(result)
    if args.output:
        write_table(result.to_table(), args.output, overwrite=args.overwrite)
        log.info("Wrote %s", args.output)
    if args.plot:
        from dustmpi.plotting.style import save_figure
        from dustmpi.plotting.validation import residual_figure

        save_figure(residual_figure(result), args.plot, overwrite=args.overwrite)
        log.info("Wrote %s", args.plot)
