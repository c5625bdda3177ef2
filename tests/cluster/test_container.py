"""containers/dustmpi.def, built and run by Apptainer as an ordinary user with no home and no sub-ids.

Only the header is changed: the base is a Debian root from mmdebstrap, so that no registry is needed.
"""

import os
import platform
import re
import shutil
import tempfile
from pathlib import Path

import pytest
from ordinary_user import PATH, SITE, as_user, fresh_checkout, hand_over
from running import ROOT, SABOTAGED, launcher, run, wait_until

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def base(top):
    """Of this host's Debian release, so that its MPI matches the launcher's."""
    if not shutil.which("apptainer", path=PATH):
        pytest.skip("there is no Apptainer; with micromamba or conda, make test-cluster installs it")
    root, suite = top / "base", platform.freedesktop_os_release()["VERSION_CODENAME"]
    tuning = "--dpkgopt=force-unsafe-io", '--aptopt=Acquire::Retries "3"', "--skip=output/dev"
    run("mmdebstrap", "--variant=apt", *tuning, suite, top / "base.tar", timeout=900)
    root.mkdir()
    run("tar", "--extract", "--file", top / "base.tar", "--directory", root)
    shutil.copy(os.environ.get("PIP_CERT", "/etc/ssl/certs/ca-certificates.crt"), root / "site.crt")
    (root / "etc/pip.conf").write_text("[global]\ncert = /site.crt\n")
    tried = run(*as_user("apptainer", "exec", hand_over(root), "true"), cwd=top, status=None)
    if tried.returncode:
        pytest.skip(f"this machine does not let an ordinary user run Apptainer: {tried.stderr}")
    return root


@pytest.fixture(scope="module")
def image(base, top):
    """A SIF, or an unpacked folder where the user may not mount one."""
    definition = top / "dustmpi.def"
    shipped = (ROOT / "containers/dustmpi.def").read_text()
    text, count = re.subn(
        r"Bootstrap: docker\nFrom: debian:\S+", f"Bootstrap: localimage\nFrom: {base}", shipped
    )
    assert count == 1
    definition.write_text(text)
    can_mount = run(*as_user("test", "-w", "/dev/fuse"), status=None).returncode == 0
    image, form = (
        (top / "dustmpi.sif", "--mksquashfs-args=-comp lz4") if can_mount else (top / "image", "--sandbox")
    )
    proxies = {name: value for name, value in SITE.items() if name.upper().endswith("_PROXY")}
    Path(f"/tmp/ompi.{platform.node()}.0").mkdir(exist_ok=True)  # root's, which the build must keep out of
    words = as_user(
        "apptainer", "build", form, image, definition, APPTAINER_CACHEDIR=top / "cache", **proxies
    )
    built = run(*words, cwd=fresh_checkout(top / "source"), timeout=1800)
    assert re.search(r"(?m)^positive, fitted +[\d.e-]+ σ", built.stdout), "the definition's %test did not run"
    return image


class User:
    """Someone in a folder of their own, which holds the catalogue. All share one cache of kernels."""

    def __init__(self, sandbox, image, jobs):
        self.sandbox, self.image, self.jobs = sandbox, image, jobs
        self.folder = Path(tempfile.mkdtemp(dir=image.parent))
        self.output = self.folder / "map.h5"
        self.variables = {"TMPDIR": image.parent / "scratch"}
        self.variables["TMPDIR"].mkdir(exist_ok=True)
        hand_over(self.variables["TMPDIR"])
        shutil.copy(jobs.stars, self.folder)

    def run(self, *words, **how):
        slurm = {name: value for name, value in self.sandbox.env.items() if name == "SLURM_CONF"}
        words = as_user(*words, **self.variables, **slurm)
        return self.sandbox.run(*words, cwd=hand_over(self.folder), timeout=600, **how)

    def solve(self, kind):
        return "solve", self.jobs.stars.name, *self.jobs.words(kind)[1:], "-o", self.output.name

    def mpirun(self, kind, **how):
        return self.run(
            *launcher(2), "apptainer", "exec", self.image, "dustmpi", *self.solve(kind), **how
        ).stderr

    def sbatch(self, kind):
        script = shutil.copy(ROOT / "jobs/apptainer.sbatch", self.folder)
        return self.run(
            "sbatch", "--parsable", "--ntasks=2", script, self.image, *self.solve(kind)
        ).stdout.strip()

    def sabotage(self, fault):
        """Make the container's dustmpi one that meets with a fault."""
        program = self.folder / "dustmpi"
        program.write_text(f"#!/opt/dustmpi/bin/python\n{SABOTAGED.read_text()}")
        program.chmod(0o755)
        self.variables |= {"SABOTAGE": fault, "APPTAINERENV_PREPEND_PATH": self.folder}


@pytest.fixture
def user(sandbox, image, jobs):
    return User(sandbox, image, jobs)


def test_two_ranks_map_a_catalogue_while_racing_to_compile(user, jobs):
    shutil.rmtree(user.variables["TMPDIR"] / "dustmpi-65534", ignore_errors=True)
    messages = user.mpirun("iterative")
    assert "Ranks:  2" in messages
    assert messages.count("Compiling Numba kernels") == 1
    jobs.check(user.output, "iterative")
    user.output.unlink()
    assert "Compiling" not in user.mpirun("iterative")


def test_a_positive_map_on_two_ranks_is_killed_and_resumed(user, jobs):
    user.sabotage("SIGKILL *.parts/checkpoints/*/*.npz")
    user.mpirun("positive", status=137)
    assert not user.output.exists()
    assert re.search("(?i)resuming", user.mpirun("positive"))
    jobs.check(user.output, "positive")


def test_its_own_test_beside_a_hosts_petsc_and_python(user):
    user.variables |= dict.fromkeys(["PETSC_DIR", "SLEPC_DIR", "PYTHONHOME"], "/opt/site") | {
        "PETSC_ARCH": "site"
    }
    assert "with ScaLAPACK" in user.run("apptainer", "test", user.image).stdout


def test_it_plots_and_exports_with_a_read_only_image_and_no_home(user):
    assert (
        "Read-only"
        in user.run("apptainer", "exec", user.image, "touch", "/opt/dustmpi/file", status=1).stderr
    )
    for words in (
        user.solve("subdomains"),
        ("plot", "map.h5", "-o", "map.png"),
        ("export", "map.h5", "-o", "map.fits"),
    ):
        user.run("apptainer", "run", user.image, *words)
        assert (user.folder / words[-1]).stat().st_size > 1000


def test_the_batch_script(slurm, user, jobs):
    user.sbatch("scalapack")
    messages = slurm.finish(user.folder)
    assert "Ranks:  2" in messages
    assert "PMIX ERROR" not in messages
    jobs.check(user.output, "scalapack")


def test_the_batch_script_is_warned_of_its_time_limit_requeued_and_resumed(slurm, user, jobs):
    user.sabotage("wait *.parts/checkpoints/*/*.npz")
    job = user.sbatch("positive")
    wait_until((user.folder / "struck").exists)
    user.sandbox.run("scontrol", "update", f"JobId={job}", "TimeLimit=5")  # SLURM itself now sends the signal
    assert re.search("(?i)resuming", slurm.finish(user.folder).split("stopped by the file")[1])
    assert not list(user.folder.glob("*.stop"))
    jobs.check(user.output, "positive")
