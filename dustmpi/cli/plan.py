"""Say how 'dustmpi solve' would run with these options, why, and what it would cost, without solving.

It takes the options of solve. With -o it also prepares MAP.h5.parts, so that the tasks of a job array,
or a later solve, start from one fitted prior.

examples:
  dustmpi plan stars.fits --scale-length 150 --variance 1e-7
  dustmpi plan stars.fits --config run.toml --ranks 64 --memory 4
  dustmpi plan stars.fits --config run.toml --subdomains 16 -o map.h5
"""

import argparse
from dataclasses import dataclass

from dustmpi import pipeline
from dustmpi.cli.arguments import add_output
from dustmpi.cli.inputs import add_inputs, read_inputs
from dustmpi.errors import DustError
from dustmpi.options import Options, option
from dustmpi.planning.advice import hypothetical_machine, suggest_batch_job
from dustmpi.planning.forecast import Spent
from dustmpi.planning.schedule import make_schedule
from dustmpi.request import OPTIONS, Request
from dustmpi.run import report
from dustmpi.runtime import Machine, Team, progress


@dataclass(frozen=True, kw_only=True)
class Cluster(Options):
    ranks: int | None = option(
        None,
        "estimate for this many ranks on a cluster (default: for those running now)",
        metavar="N",
        at_least=1,
    )
    node_cores: int = option(32, "the cores of one of its nodes", metavar="N", at_least=1)
    node_memory: float = option(128.0, "the memory of one of its nodes", metavar="GB", above=0)


GROUPS = {**OPTIONS, "cluster": Cluster}


def configure(parser: argparse.ArgumentParser) -> None:
    add_output(parser, "MAP.h5", "prepare for solving this map", required=False)
    add_inputs(parser, GROUPS)


def run(args: argparse.Namespace, team: Team) -> None:
    catalog, options = read_inputs(args, GROUPS, team)
    cluster = Cluster(**{name: options.pop(name) for name in Cluster.names() if name in options})
    request = Request.create(catalog, None, options, team)
    resources, node = request.resources, (cluster.node_cores, 1e9 * cluster.node_memory)
    if cluster.ranks:
        machine = hypothetical_machine(cluster.ranks, *node, resources)
    else:
        machine = Machine.survey(team, resources)
    job = pipeline.plan(request, args.output, team, overwrite=args.overwrite, target=machine)
    spent = Spent.since(args.began, team)
    if cluster.ranks:
        spent = Spent(spent.seconds, 0.0)  # those ranks would have other shares of the stars
    advice = suggest_batch_job(job, spent.seconds, *node)
    try:
        schedule = make_schedule(
            job.plan, range(len(job.plan.subdomains)), len(job.stars), machine, resources
        )
        lines = report.describe_plan(job, schedule, machine, spent)
    except DustError as error:
        raise DustError(f"{error} On a cluster: {advice}") from error
    lines[1:1] = [f"        {remark}" for remark in job.remarks()]
    if team.is_root:
        print(*lines, f"Disk:   about {progress.size(report.disk_bytes(job))}", f"SLURM:  {advice}", sep="\n")
    report.warn_before_solving(job)
