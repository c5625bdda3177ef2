"""The scripts in jobs/, as shipped, under a real SLURM."""

import re
import sys

import pytest
from running import ROOT, SABOTAGED, wait_until

pytestmark = pytest.mark.cluster

JOBS = ROOT / "jobs"


# The first rank is slow to exit, as it may be on a busy node. KillOnBadExit would strike it then.
FAULTY = """#!/bin/bash
trap : USR1
SABOTAGE="{fault}" "{python}" "{program}" "$@"
status=$?
((status == 75 && SLURM_PROCID == 0)) && sleep 2
exit $status
"""


def sabotage(sandbox, folder, fault):
    """The environment in which the scripts find a dustmpi that meets with a fault."""
    program = folder / "bin/dustmpi"
    program.parent.mkdir()
    program.write_text(FAULTY.format(fault=fault, python=sys.executable, program=SABOTAGED))
    program.chmod(0o755)
    return {"PATH": f"{program.parent}:{sandbox.env['PATH']}"}


@pytest.mark.parametrize(
    ("flags", "ranks", "threads"),
    [
        ("--nodes=1 --ntasks-per-node=1", 1, 1),
        ("--nodes=1 --ntasks-per-node=2", 2, 1),
        ("--ntasks=1 --exclusive", 1, 2),
        ("--ntasks=1 --cpus-per-task=2", 1, 2),
    ],
)
def test_a_job_has_the_ranks_and_cores_that_were_asked_for(flags, ranks, threads, slurm, sandbox, tmp_path):
    sandbox.run("sbatch", *flags.split(), JOBS / "mpi.sbatch", "doctor", "--no-solve", cwd=tmp_path)
    assert re.search(f"(?s)ranks +{ranks}, .*threads +{threads} for", slurm.finish(tmp_path))


def test_the_mpi_job_is_warned_of_its_time_limit_requeued_and_resumed(slurm, sandbox, jobs, output):
    folder, words = output.parent, ("solve", *jobs.words("subdomains"), "-o", output)
    env = sabotage(sandbox, folder, "wait *.parts/0*.h5")
    job = sandbox.run(
        "sbatch", "--parsable", "--ntasks=2", JOBS / "mpi.sbatch", *words, cwd=folder, env=env
    ).stdout.strip()
    wait_until((folder / "struck").exists)
    sandbox.run("scontrol", "update", f"JobId={job}", "TimeLimit=5")  # SLURM itself now sends the signal
    stopped, resumed = slurm.finish(folder).split("stopped by SIGUSR1")
    assert "Ranks:  2 in 2 groups" in stopped
    assert "Resuming" in resumed
    assert {"Restarts=1", "JobState=COMPLETED"} <= set(sandbox.shell(f"scontrol show job {job}").split())
    jobs.check(output, "subdomains")


def test_the_mpi_job_with_the_flags_that_plan_suggests(slurm, sandbox, jobs, output):
    plan = sandbox.run("dustmpi", "plan", *jobs.words("scalapack"), "--node-cores", 2, "--node-memory", 8)
    words = *plan.stdout.split("SLURM:")[1].split(), JOBS / "mpi.sbatch", "solve", *jobs.words("scalapack")
    sandbox.run("sbatch", *words, "-o", output, cwd=output.parent)
    assert "Ranks:  2 in 1 group, 1 thread each" in slurm.finish(output.parent)
    jobs.check(output, "scalapack")


def test_the_array_with_a_task_that_is_requeued(slurm, sandbox, jobs, output):
    env = sabotage(sandbox, output.parent, "SIGUSR1 *.parts/0*.h5")
    sandbox.run(JOBS / "array.sh", 3, output, *jobs.words("subdomains"), cwd=output.parent, env=env)
    messages = slurm.finish(output.parent)
    assert "stopped by SIGUSR1" in messages
    assert [messages.count(f"Task {task} is done") for task in range(3)] == [1, 1, 1]
    jobs.check(output, "subdomains")


def test_the_stitch_names_what_a_failed_task_left_out(slurm, sandbox, jobs, output):
    words = JOBS / "array.sh", 2, output, *jobs.words("subdomains")
    sandbox.run(*words, cwd=output.parent, env=sabotage(sandbox, output.parent, "SIGKILL *.parts/0*.h5"))
    assert "of its 6 parts: 0000" in slurm.finish(output.parent)
    assert not output.exists()
    sandbox.run(*words, cwd=output.parent)
    assert "Resuming" in slurm.finish(output.parent)
    jobs.check(output, "subdomains")


@pytest.mark.parametrize("start", ["salloc --ntasks=2", "srun --mpi=none --ntasks=1"])
def test_one_process_in_an_allocation(start, slurm, sandbox, jobs, output):
    sandbox.run(*start.split(), "dustmpi", "solve", *jobs.words("iterative"), "-o", output)
    jobs.check(output, "iterative")


def test_srun_that_does_not_speak_to_mpi(slurm, sandbox, jobs, output):
    words = "srun", "--mpi=none", "--ntasks=2", "dustmpi", "solve", *jobs.words("subdomains"), "-o", output
    # The status varies: Open MPI 4 aborts, and Open MPI 5 leaves each task alone.
    assert "use srun --mpi=pmix" in sandbox.run("bash", "-c", '! "$@"', "-", *words).stderr
    assert not list(output.parent.iterdir())
