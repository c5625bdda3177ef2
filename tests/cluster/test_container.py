"""The definition's own sections, run in a fresh Debian root, and that root run read-only by Charliecloud."""

import os
import platform
import re
import shutil

import pytest
from running import ROOT, launcher

pytestmark = pytest.mark.cluster

HEADER, *PIECES = re.split(r"^%(\w+)\n", (ROOT / "containers/dustmpi.def").read_text(), flags=re.MULTILINE)
SECTIONS = dict(zip(PIECES[::2], PIECES[1::2], strict=True))

# Stands for `apptainer exec --bind FOLDER IMAGE COMMAND...`. As there, each rank has its own user namespace;
# %environment is read without the host's variables; those that it left unset return; and empty ones go.
APPTAINER = """#!/bin/bash
while IFS= read -r setting; do
    [[ $setting == *= ]] && unset "${setting%=}" || export "$setting"
done < <(env -i sh -c '. "$0"; unset PWD; env' "$4/environment")
exec ch-run --bind "$3:/mnt" --cd /mnt "$4" -- \\
    env HOME=/nonexistent TMPDIR=/mnt/scratch PATH=/usr/local/bin:/usr/bin "${@:5}"
"""


def test_the_definition_has_only_sections_that_apptainer_knows():
    assert re.search(r"^Bootstrap: docker\nFrom: debian:\S+$", HEADER, flags=re.MULTILINE)
    assert set(SECTIONS) == {"files", "post", "environment", "runscript", "test", "help"}


@pytest.fixture(scope="module")
def image(online_sandbox, tmp_path_factory):
    """Of this host's Debian release, so that its MPI matches the launcher's."""
    root = tmp_path_factory.mktemp("image") / "root"
    suite = platform.freedesktop_os_release()["VERSION_CODENAME"]
    # Only what a site may need to reach its package indexes goes in from outside.
    site = [
        f"{name}={value}" for name, value in os.environ.items() if re.search("(?i)_proxy$|^PIP_INDEX", name)
    ]
    with online_sandbox() as sandbox:
        tuning = "--dpkgopt=force-unsafe-io", '--aptopt=Acquire::Retries "3"'
        sandbox.run("mmdebstrap", "--variant=apt", *tuning, suite, root, timeout=900)
        for source, destination in map(str.split, SECTIONS["files"].strip().splitlines()):
            sandbox.shell(
                f"mkdir -p $(dirname {root}{destination}); cp -RL {source} {root}{destination}", cwd=ROOT
            )
        (root / "environment").write_text(SECTIONS["environment"])
        shutil.copy("/etc/hosts", root / "etc")
        shutil.copy(os.environ.get("PIP_CERT", "/etc/ssl/certs/ca-certificates.crt"), root / "site.crt")
        sandbox.shell(
            f"mount -t proc proc {root}/proc; mount --rbind /dev {root}/dev; mount --rbind /sys {root}/sys"
        )
        clean = (
            "env",
            "-i",
            "PATH=/usr/local/bin:/usr/sbin:/usr/bin",
            "HOME=/root",
            "PIP_CERT=/site.crt",
            *site,
        )
        sandbox.run("chroot", root, *clean, "sh", "-ec", SECTIONS["post"], timeout=1800)
    yield root
    shutil.rmtree(root)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("contained")
    (folder / "scratch").mkdir()
    (folder / "apptainer").write_text(APPTAINER)
    (folder / "apptainer").chmod(0o755)
    return folder


@pytest.fixture
def contained(image, folder):
    return folder / "apptainer", "exec", "--bind", folder, image


@pytest.fixture
def solve(jobs, folder):
    """The arguments of a solve, with the catalogue where the container sees it."""
    shutil.copy(jobs.stars, folder)
    return lambda kind, name: ("solve", jobs.stars.name, *jobs.words(kind)[1:], "-o", name)


@pytest.mark.parametrize("kind", ["subdomains", "iterative"])
def test_two_ranks_map_a_catalogue_while_racing_to_compile(kind, sandbox, contained, solve, folder, jobs):
    done = sandbox.run(*launcher(2), *contained, "dustmpi", *solve(kind, f"{kind}.h5"), timeout=600)
    assert "Ranks:  2" in done.stderr
    assert any(folder.glob("scratch/dustmpi-*/numba-*/*/*/*.nbc"))
    jobs.check(folder / f"{kind}.h5", kind)


def test_its_own_test_beside_a_hosts_petsc_and_python(sandbox, contained):
    host = dict.fromkeys(["PETSC_DIR", "SLEPC_DIR", "PYTHONHOME"], "/opt/site") | {"PETSC_ARCH": "site"}
    report = sandbox.run(*contained, "sh", "-ec", SECTIONS["test"], env=host, timeout=600).stdout
    assert "with ScaLAPACK" in report


def test_it_plots_and_exports_with_a_read_only_image_and_no_home(sandbox, contained, solve, folder):
    assert "Read-only" in sandbox.run(*contained, "touch", "/opt/dustmpi/file", status=1).stderr
    for words in (
        solve("subdomains", "a.h5"),
        ("plot", "a.h5", "-o", "a.png"),
        ("export", "a.h5", "-o", "a.fits"),
    ):
        sandbox.run(*contained, "sh", "-c", SECTIONS["runscript"], "-", *words)
        assert (folder / words[-1]).stat().st_size > 1000


def test_the_batch_script(slurm, sandbox, image, solve, folder, jobs):
    env = {"PATH": f"{folder}:{sandbox.env['PATH']}"}
    sandbox.run(
        "sbatch", ROOT / "jobs/apptainer.sbatch", image, *solve("scalapack", "batch.h5"), cwd=folder, env=env
    )
    assert "Ranks:  2" in slurm.finish(folder)
    jobs.check(folder / "batch.h5", "scalapack")
