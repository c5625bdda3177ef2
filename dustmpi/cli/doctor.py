"""Check the installation: libraries, MPI, PETSc and SLEPc, ranks, hosts, threads, and a tiny solve each way.

Start it as you would start a solve. The first time, it also compiles the Numba kernels, in about a minute.
The exit status is 0 if all that is installed works, and nothing that the set-up installed is missing.

examples:
  dustmpi doctor
  dustmpi doctor --measure
  mpirun -n 2 dustmpi doctor
  srun --mpi=pmix apptainer exec dustmpi.sif dustmpi doctor
"""

import argparse

from dustmpi.doctor import examine
from dustmpi.errors import DustError
from dustmpi.runtime import Team


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-solve", action="store_true", help="skip the tiny solves")
    parser.add_argument(
        "--measure",
        action="store_true",
        help="time this processor, and scale later forecasts of run times by it; plans do not change",
    )


def run(args: argparse.Namespace, team: Team) -> None:
    faults = []
    for finding in examine(team, solve=not args.no_solve, measure=args.measure):
        faults += [] if finding.passed else [finding.topic]
        if team.is_root:
            print(f"{finding.topic:<22}{'' if finding.passed else 'FAULT: '}{finding.text}", flush=True)
    if faults:
        raise DustError(f"these checks failed: {'; '.join(faults)}. See docs/guides/troubleshooting.md.")
