"""Two network namespaces as two hosts, with a name and shared memory each, and a disk that fills."""

import sys
import time

import pytest
from running import INTERFACES, SABOTAGED, launcher

pytestmark = pytest.mark.cluster

NETWORK = """
ip netns add far
ip link add near0 type veth peer name far0 netns far
ip address add 192.0.2.1/24 dev near0
ip link set near0 up
ip -n far address add 192.0.2.2/24 dev far0
ip -n far link set far0 up
ip -n far link set lo up
"""
# Stands for ssh. $PRIVATE is a folder that the far host has to itself.
AGENT = """#!/bin/bash
shift
exec ip netns exec far unshare --uts --ipc --mount bash -ec "
    hostname far; mount -t tmpfs shm /dev/shm; mount -t tmpfs private $PRIVATE; cd /; $*"
"""


@pytest.fixture
def on_two_hosts(sandbox, tmp_path_factory):
    agent = tmp_path_factory.mktemp("hosts") / "agent"
    agent.write_text(AGENT)
    agent.chmod(0o755)
    sandbox.shell(NETWORK)

    def on_two_hosts(*words, private="/mnt", **how):
        env = {"OMPI_MCA_plm_rsh_agent": str(agent), "PRTE_MCA_plm_ssh_agent": str(agent), "PRIVATE": private}
        env |= dict.fromkeys(INTERFACES, "192.0.2.0/24")
        return sandbox.run(
            *launcher(3), "--host", "192.0.2.1:2,192.0.2.2:1", "dustmpi", *words, env=env, **how
        )

    return on_two_hosts


def test_doctor_sees_both(on_two_hosts):
    assert "(2 ranks), far (1 rank)" in on_two_hosts("doctor").stdout


@pytest.mark.parametrize(("kind", "groups"), [("subdomains", 3), ("scalapack", 1), ("iterative", 1)])
def test_the_map_is_that_of_one_process(kind, groups, on_two_hosts, jobs, output):
    assert f"Ranks:  3 in {groups} group" in on_two_hosts("solve", *jobs.words(kind), "-o", output).stderr
    # The iteration is in single precision, and its rounding depends on how the sums are shared among ranks.
    jobs.check(output, kind, sigmas=1e-5 if kind == "iterative" else 1e-8)


def test_an_output_that_one_host_cannot_see(on_two_hosts, jobs, output):
    done = on_two_hosts(
        "solve", *jobs.words("subdomains"), "-o", output, private=str(output.parent), status=2
    )
    assert "host far cannot see" in done.stderr
    assert not list(output.parent.iterdir())


@pytest.mark.parametrize(("mount", "cause"), [("size=40k", "of disk space"), ("ro", "read-only file system")])
def test_a_small_or_read_only_disk_is_found_before_solving(mount, cause, sandbox, jobs):
    sandbox.shell(f"mount -t tmpfs -o {mount} disk /mnt")
    messages = sandbox.run(
        "dustmpi", "solve", *jobs.words("subdomains"), "-o", "/mnt/map.h5", status=2
    ).stderr
    assert cause in messages
    assert "Plan:" not in messages
    assert not sandbox.shell("ls -A /mnt")


@pytest.mark.parametrize(("kind", "moment"), [("subdomains", "0*.h5"), ("iterative", "*/*/solve-1.npz")])
def test_a_disk_that_fills_during_the_run(kind, moment, sandbox, jobs, output):
    sandbox.shell("mount -t tmpfs -o size=4m disk /mnt")
    words = "solve", *jobs.words(kind), "-o", "map.h5"
    env = {"SABOTAGE": f"fill *.parts/{moment}"}
    done = sandbox.run(*launcher(2), sys.executable, SABOTAGED, *words, cwd="/mnt", env=env, status=2)
    assert time.time() - int(sandbox.shell("stat -c %Y /mnt/struck")) < 10
    assert "no space left on device. Free some space" in done.stderr
    sandbox.shell("test ! -e map.h5; rm filler", cwd="/mnt")
    assert "Resuming" in sandbox.run("dustmpi", *words, cwd="/mnt").stderr
    sandbox.run("cp", "/mnt/map.h5", output)
    jobs.check(output, kind)
