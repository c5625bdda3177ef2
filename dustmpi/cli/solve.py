"""Make a map of the dust density, with its standard deviation, from a catalogue of stars.

Lengths are in pc, extinctions in mag, and densities in attenuation per pc (1.086 mag/pc).
An interrupted run resumes when the same command is run again, on any number of ranks.

examples:
  dustmpi solve stars.fits -o map.h5
  mpirun -n 8 dustmpi solve stars.fits -o map.h5 --scale-length 150 --variance 1e-7 --voxel 10
  dustmpi solve stars.csv -o at.h5 --config prior.toml --points targets.csv --integrated
"""

import argparse

from dustmpi import pipeline
from dustmpi.cli.arguments import add_output
from dustmpi.cli.inputs import add_inputs, read_inputs
from dustmpi.request import OPTIONS, Request
from dustmpi.run.workspace import Workspace
from dustmpi.runtime import Team


def configure(parser: argparse.ArgumentParser) -> None:
    add_output(parser, "MAP.h5", "the map to write")
    add_inputs(parser, OPTIONS)


def run(args: argparse.Namespace, team: Team) -> None:
    team.on_root(lambda: Workspace(args.output).check_output(overwrite=args.overwrite))
    catalog, options = read_inputs(args, OPTIONS, team)
    request = Request.create(catalog, None, options, team)
    pipeline.run(request, args.output, team, overwrite=args.overwrite, began=args.began)
