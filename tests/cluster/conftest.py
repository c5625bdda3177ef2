"""Test machines made of namespaces. Whatever is started or mounted in one ends with it."""

import os
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest
from ordinary_user import hand_over
from running import DUSTMPI, children_of, run, wait_until

SLURM_CONF = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
JobAcctGatherType=jobacct_gather/none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0
SlurmdParameters=config_overrides
KillOnBadExit=1
MessageTimeout=60
MinJobAge=3600
ReturnToService=2
StateSaveLocation=/run/slurm-state
SlurmdSpoolDir=/run/slurm-spool
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd.log
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES State=UP
"""


class Sandbox:
    """Its own processes, mounts, /run and /dev/shm, and a network with only a loopback."""

    def __init__(self):
        kinds = ["--mount", "--pid", "--uts", "--ipc", "--net"]
        # Its first process waits for the end of its input, so it cannot outlive pytest.
        self._holder = subprocess.Popen(
            ["unshare", *kinds, "--fork", "--kill-child", "--mount-proc", "bash", "-c", "echo; read"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self._holder.stdout.readline(), "cannot make namespaces: these tests need root"
        self._enter = ["nsenter", "--target", *children_of(self._holder), *kinds]
        self.env = {"PATH": f"{DUSTMPI.parent}:{os.environ['PATH']}:/usr/sbin", "USER": "root"}
        self.shell("mount -t tmpfs run /run; mount -t tmpfs shm /dev/shm; ip link set lo up")

    def run(self, *words, cwd="/", env=None, **how):
        return run(*self._enter, "env", "-C", cwd, *words, env=self.env | (env or {}), **how)

    def shell(self, script, **how):
        return self.run("bash", "-ec", script, **how).stdout

    def __enter__(self):
        return self

    def __exit__(self, *failure):
        self._holder.communicate(timeout=60)


class Slurm:
    """munge, slurmctld and slurmd in a sandbox."""

    def __init__(self, sandbox, folder):
        self.sandbox, configuration = sandbox, folder / "slurm.conf"
        configuration.write_text(SLURM_CONF.format(host=socket.gethostname().split(".")[0], folder=folder))
        sandbox.env["SLURM_CONF"] = "/run/slurm.conf"  # where every user can read it
        sandbox.shell(
            """
            exec >daemons.log 2>&1
            cp slurm.conf /run
            ip address add 127.0.0.2/8 dev lo  # or getaddrinfo finds no IPv4 at all
            mkdir /run/munge /run/slurm-state /run/slurm-spool
            mungekey --keyfile=/run/munge/key
            munged --force --key-file=/run/munge/key --log-file=/run/munge/log --seed-file=/run/munge/seed
            slurmctld
            slurmd
            """,
            cwd=folder,
        )
        wait_until(lambda: sandbox.shell("sinfo --noheader --format=%t || true").strip() == "idle")

    def finish(self, folder):
        """Wait for the queue to empty, and give the jobs' output."""
        released = set()

        def empty():
            queue = self.sandbox.shell("squeue --noheader --array --format='%i %T %r'").splitlines()
            for job in {line.split()[0] for line in queue if line.endswith("PENDING BeginTime")} - released:
                # SLURM holds a requeued job for two minutes. A test may also have cut its time limit.
                self.sandbox.shell(f"scontrol update JobId={job} TimeLimit=4:00:00 StartTime=now+3")
                released.add(job)
            time.sleep(0.5)
            return not queue

        wait_until(empty, 400)
        return "".join(path.read_text() for path in sorted(folder.glob("slurm-*.out")))


@pytest.fixture(scope="module")
def top():
    """A folder of the ordinary user's, to whom pytest's own are closed."""
    with tempfile.TemporaryDirectory(prefix="dustmpi-user-") as name:
        yield hand_over(Path(name))


@pytest.fixture
def sandbox():
    with Sandbox() as made:
        yield made


@pytest.fixture
def slurm(sandbox, tmp_path_factory):
    return Slurm(sandbox, tmp_path_factory.mktemp("slurm"))
