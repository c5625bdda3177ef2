"""A fault on one rank ends them all, soon, and the run resumes on another number of ranks."""

import sys
import time

import pytest
from running import SABOTAGED, dustmpi, launcher, run

A_PART, AN_ITERATION = "*.parts/0*.h5", "*.parts/checkpoints/*/solve-1.npz"


@pytest.fixture
def sabotaged(jobs, output):
    def sabotaged(kind, fault, status):
        words = *launcher(2), sys.executable, SABOTAGED, "solve", *jobs.words(kind), "-o", output
        done = run(*words, cwd=output.parent, env={"SABOTAGE": fault, "DUSTMPI_DEBUG": ""}, status=status)
        assert not output.exists()
        return done.stderr, time.time() - output.with_name("struck").stat().st_mtime

    return sabotaged


@pytest.mark.parametrize(("kind", "moment"), [("subdomains", A_PART), ("iterative", AN_ITERATION)])
def test_an_exception_on_rank_1(kind, moment, sabotaged, solve, jobs, output):
    messages, seconds = sabotaged(kind, f"raise {moment}", status=1)
    assert "ZeroDivisionError: sabotage" in messages
    assert "(rank 1 on" in messages
    assert seconds < 10
    assert "Resuming" in solve(kind)
    jobs.check(output, kind)


def test_a_signal_to_rank_1_stops_both_groups(sabotaged, solve, jobs, output):
    messages, _ = sabotaged("subdomains", f"SIGTERM {A_PART}", status=75)
    assert messages.count("stopped by SIGTERM. The work so far is saved") == 1
    assert "Resuming" in solve("subdomains")
    jobs.check(output, "subdomains")


@pytest.mark.cluster
def test_an_iterative_solve_resumes_on_more_ranks(sabotaged, jobs, output):
    sabotaged("iterative", f"SIGUSR1 {AN_ITERATION}", status=75)
    done = dustmpi("solve", *jobs.words("iterative"), "-o", output, ranks=3)
    assert "resuming an iterative solve" in done.stderr
    jobs.check(output, "iterative")


def test_an_error_on_every_rank_is_said_once(jobs, output):
    done = dustmpi("solve", *jobs.words("subdomains"), "-o", output / "absent/map.h5", ranks=2, status=2)
    assert done.stderr.count("there is no folder") == 1
