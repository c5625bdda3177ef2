"""`make setup CONDA=1` by an ordinary user, and then a positive map in a clean shell and under SLURM."""

import shutil

import pytest
from ordinary_user import SITE, as_user, fresh_checkout, hand_over
from running import run

pytestmark = pytest.mark.cluster


@pytest.mark.parametrize(
    ("mpi", "library", "pmi"), [("openmpi", "Open MPI", "pmix"), ("mpich", "MPICH", "pmi2")]
)
def test_from_a_fresh_checkout(mpi, library, pmi, top, slurm, sandbox, jobs):
    if not (micromamba := shutil.which("micromamba")):
        pytest.skip("there is no micromamba")
    shutil.copy(micromamba, top)
    checkout, home = fresh_checkout(top / mpi), {"HOME": top}
    setup = "make", "setup", "CONDA=1", f"MPI={mpi}"
    report = run(*as_user(*setup, MAMBA_EXE=top / "micromamba", **home, **SITE), cwd=checkout, timeout=1500)
    assert library in report.stdout
    assert run(*as_user("make", "setup", **home), cwd=checkout).stdout == ""  # it remembers

    shutil.copy(jobs.stars, checkout)
    solve = " ".join(["solve", jobs.stars.name, *jobs.words("positive")[1:]])
    script = f"""
        source .venv/bin/activate
        mpirun -n 2 dustmpi {solve} -o shell.h5
        SLURM_MPI_TYPE={pmi} sbatch --ntasks=2 jobs/mpi.sbatch {solve} -o batch.h5
    """
    words = as_user("bash", "-ec", script, SLURM_CONF=sandbox.env["SLURM_CONF"], **home)
    assert "Ranks:  2" in sandbox.run(*words, cwd=hand_over(checkout)).stderr
    assert "Ranks:  2" in slurm.finish(checkout)
    for name in "shell.h5", "batch.h5":
        jobs.check(checkout / name, "positive")
    shutil.rmtree(checkout)
