"""Running as nobody, who has no root, no home and no sub-ids. The cluster tests themselves run as root."""

import os
import shutil

from running import MPI_ENVIRONMENT, ROOT, run

PATH = f"/opt/dustmpi-apptainer/bin:{os.defpath}:/usr/local/bin"  # scripts/setup-cluster.sh fills the first
# What a site may need to reach its package indexes.
SITE = {
    name: value
    for name, value in os.environ.items()
    if name.upper().endswith(("_PROXY", "_CERT", "CERT_FILE"))
}


def as_user(*words, **variables):
    """The command that runs `words` as nobody, in a clean environment."""
    variables = MPI_ENVIRONMENT | {"PATH": PATH, "USER": "nobody", "HOME": "/nonexistent"} | variables
    become = "setpriv", "--reuid=nobody", "--regid=nogroup", "--clear-groups"
    return *become, "env", "-i", *(f"{name}={value}" for name, value in variables.items()), *words


def hand_over(folder):
    run("chown", "--recursive", "--no-dereference", "nobody:", folder)
    return folder


def fresh_checkout(folder):
    """A copy of the sources as they are now, with nothing built."""
    built = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "demo")
    return hand_over(shutil.copytree(ROOT, folder, ignore=built))
