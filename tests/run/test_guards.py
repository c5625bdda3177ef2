"""The failures that users of cluster programs report."""

import fcntl
import os
import re
import resource
import shutil
import sys
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from running import DUSTMPI, PRIOR, dustmpi, launcher, run, write_stars

from dustmpi.cli.main import main
from dustmpi.run import record, resuming, work
from dustmpi.run.workspace import Workspace
from dustmpi.runtime import ranks
from dustmpi.runtime.machine import Machine, Resources
from dustmpi.runtime.ranks import ALONE


@pytest.mark.parametrize("variable", ["PMI_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_several_tasks_that_mpi_does_not_see(variable, jobs, output):
    done = dustmpi("solve", *jobs.words("subdomains"), "-o", output, env={variable: "4"}, status=2)
    assert "started 4 tasks, but MPI sees only one" in done.stderr
    assert not list(output.parent.iterdir())


@pytest.mark.parametrize("variable", ["PMI_RANK", "PALS_RANKID", "ALPS_APP_PE"])
def test_a_launcher_that_gives_a_rank_and_no_count(variable, jobs, output, monkeypatch):
    done = dustmpi("solve", *jobs.words("subdomains"), "-o", output, env={variable: "3"}, status=2)
    assert "started at least 4 tasks, but MPI sees only one" in done.stderr
    world = SimpleNamespace(Get_rank=lambda: 0, Get_size=lambda: 4)
    monkeypatch.setattr(ranks, "load_mpi", lambda: SimpleNamespace(COMM_WORLD=world))
    monkeypatch.setenv(variable, "0")
    assert ranks.launched().size == 4


# As MPICH's does, this Abort asks the launcher to end the job, and returns.
ABORTING = """
import time
from types import SimpleNamespace
from dustmpi.runtime import ranks

comm = SimpleNamespace(Get_rank=lambda: 1, Get_size=lambda: 2, Dup=lambda: comm, Ibarrier=lambda: comm)
comm.Test, comm.Abort = lambda: False, lambda status: print(time.monotonic() - began, flush=True)
ranks._FAILURE_PATIENCE, began = 0, time.monotonic()
with ranks.Team(comm).failing_together():
    raise OSError("the disk is gone")
"""


def test_a_rank_that_fails_alone_lets_its_message_out_and_then_ends():
    done = run(sys.executable, "-c", ABORTING, status=2)
    assert "the disk is gone (rank 1 on" in done.stderr
    assert float(done.stdout) > 0.2


def test_files_are_read_where_hdf5_would_get_no_lock(tmp_path):
    stars, truth, dust = (str(tmp_path / name) for name in ("stars.h5", "stars.truth.h5", "map.h5"))
    with ExitStack() as stack:

        def lock(path):
            fcntl.flock(stack.enter_context(Path(path).open("rb")), fcntl.LOCK_EX)

        assert main(["mock", "disk", "--stars", "200", "-o", stars]) == 0
        lock(stars), lock(truth)
        assert main(["solve", stars, *PRIOR, "--voxel", "200", "-o", dust]) == 0
        lock(dust)
        assert main(["score", dust, truth]) == 0


def test_one_process_in_an_allocation_takes_only_what_it_was_given(monkeypatch):
    for name, value in {"SLURM_NTASKS": 4, "SLURM_CPUS_ON_NODE": 1, "SLURM_MEM_PER_NODE": 900}.items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    machine = Machine.survey(ALONE, Resources())
    assert (machine.threads, machine.memory) == (1, 900 * 2**20)


RANKS = """
import sys, numpy as np
from threadpoolctl import threadpool_info
from dustmpi.runtime import ranks
from dustmpi import pipeline
from dustmpi.cli.main import main

ranks._MESSAGE_BYTES = 24  # stands for 2 GB: every array now goes in pieces
team, values = ranks.launched(), np.arange(10.0)
assert (team.sum(values * (1 + team.rank)) == 3 * values).all()
assert (team.concatenate(values[: 10 * team.rank]) == values).all()
ranks._MESSAGE_BYTES = 2**30

solve_parts = pipeline.solve_parts
def watched(*arguments):
    solve_parts(*arguments)
    assert {pool["num_threads"] for pool in threadpool_info()} == {1}, threadpool_info()
pipeline.solve_parts = watched
sys.exit(main())
"""


def test_large_messages_go_in_pieces_and_every_blas_is_limited(jobs, output):
    words = "solve", *jobs.words("scalapack"), "-o", output, "--threads", 1
    run(*launcher(2), sys.executable, "-c", RANKS, *words)
    jobs.check(output, "scalapack")


def test_pieces_cover_an_array_and_stay_under_2_gb():
    huge = np.empty(2**28 + 5)  # never touched, so it takes no memory
    sizes = [message.nbytes for message in ranks._messages(huge)]
    assert sum(sizes) == huge.nbytes
    assert max(sizes) < 2**31


def test_too_little_disk_is_found_before_solving(solve, output, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda path: SimpleNamespace(free=10_000))
    messages = solve("subdomains", stop=lambda count: pytest.fail("it began to solve"), status=2)
    assert "only 0.01 MB is free" in messages
    assert not list(output.parent.iterdir())


@pytest.mark.parametrize(
    ("module", "writer"), [(record, "write_skeleton"), (work, "write_part"), (resuming, "stitch_parts")]
)
def test_a_write_that_fails_leaves_no_half_map(module, writer, solve, jobs, output, monkeypatch):
    """A cap on the size of files fails a write midway, as a quota would."""
    solve("subdomains")  # compiles, which also writes files
    whole, write = output.stat().st_size, getattr(module, writer)
    output.unlink()

    def capped(*arguments, **keywords):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (whole - 1000 if module is resuming else 3000, before[1]))
        try:
            write(*arguments, **keywords)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    with monkeypatch.context() as patch:
        patch.setattr(module, writer, capped)
        messages = solve("subdomains", status=2)
    assert re.search("cannot write .*: file too large. Free some space", messages)
    assert not output.exists()
    assert not list(output.parent.rglob(".unfinished*"))
    solve("subdomains")
    jobs.check(output, "subdomains")


def test_outputs_that_cannot_be_maps_are_refused_before_reading(tmp_path, capsys):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "taken.h5.parts").touch()
    causes = {
        "pipe": "a device or a pipe",
        ".": "is a folder",
        "no/map.h5": "no folder",
        "taken.h5": "is a file",
    }
    for name, cause in causes.items():
        assert main(["solve", "absent.csv", "-o", str(tmp_path / name), "--overwrite"]) == 2
        assert cause in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--voxel 0.01", "voxels is more than the limit of 10,000,000,000"),
        ("--samples 10001", "at most 10"),
        ("--subdomains 65537", "at most 65"),
        ("--cell-size 1e-5", "more than the limit of 1,048,568 cells"),
        ("--cell-size 0.002 --cells sightline", "of memory on each of 1 rank"),
        ("--subdomains 1 --solver direct --stars 40000", "of memory on each of 1 rank"),
        ("--cell-size 0.002 --cells sightline --stars 40000", "cells in a subdomain is more than the limit"),
    ],
)
def test_limits_are_refused_under_a_memory_cap(flags, cause, jobs, output):
    flags, _, stars = flags.partition(" --stars ")
    catalog = write_stars(output.with_name("stars.csv"), int(stars)) if stars else jobs.stars
    capped = "bash", "-c", 'ulimit -v 2000000 -t 60; exec "$@"', "-", DUSTMPI
    words = "solve", catalog, "-o", output, *PRIOR, *flags.split()
    assert cause in run(*capped, *words, env={"OPENBLAS_NUM_THREADS": "1"}, status=2).stderr
    assert not list(output.parent.glob("map*"))


WARNING_RANKS = """
import logging, sys
from dustmpi import pipeline
from dustmpi.cli.main import main

def warn(request, output, team, **keywords):
    logging.getLogger("dustmpi.run").warning("on all ranks")
    if team.rank:
        logging.getLogger("dustmpi.run").warning("on rank 1 alone")
pipeline.run = warn
sys.exit(main())
"""


def test_each_warning_of_any_rank_is_printed_once(jobs, output):
    messages = run(
        *launcher(2), sys.executable, "-c", WARNING_RANKS, "solve", jobs.stars, "-o", output
    ).stderr
    assert messages.count("warning: on all ranks") == messages.count("warning: on rank 1 alone (rank 1)") == 1


def test_the_estimate_of_the_disk_covers_the_map_and_its_parts_with_samples(jobs, output, monkeypatch):
    estimates, peaks, stitch_parts = [], [], resuming.stitch_parts

    def measured(workspace, **keywords):
        stitch_parts(workspace, **keywords)
        peaks.append(sum(path.stat().st_size for path in output.parent.rglob("*") if path.is_file()))

    monkeypatch.setattr(Workspace, "require_room", lambda self, count: estimates.append(count))
    monkeypatch.setattr(resuming, "stitch_parts", measured)
    flags = "--scale-length 150 --variance 1e-6 --voxel 40 --mean-only --samples 12 --subdomains 3 --nside 2"
    assert main(["solve", str(jobs.stars), *flags.split(), "--shell", "50", "-o", str(output)]) == 0
    assert peaks[0] < estimates[0] < 2 * peaks[0]
