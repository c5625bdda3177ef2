import os

# Tests share the cores, so an idle BLAS thread must sleep at once, and not spin. This has to precede NumPy.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

import pytest
from hypothesis import HealthCheck, settings
from running import PRIOR, assert_same_map, write_stars

settings.register_profile(
    "seeded", derandomize=True, max_examples=30, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def jobs(tmp_path_factory):
    """Small solves of each kind: `jobs.words(kind)` are their arguments, and `jobs.check` judges a map."""
    return Jobs(tmp_path_factory.mktemp("jobs"))


class Jobs:
    def __init__(self, folder):
        self.folder, self.stars = folder, write_stars(folder / "stars.csv")

    def words(self, kind):
        flags = {
            "subdomains": [*PRIOR, "--subdomains", "6", "--samples", "1"],
            "iterative": [*PRIOR, "--solver", "iterative", "--samples", "2", "--checkpoint-interval", "0"],
            "mean-only": [*PRIOR, "--solver", "iterative", "--mean-only", "--checkpoint-interval", "0"],
            "scalapack": [*PRIOR, "--factorization", "scalapack"],
            "positive": [
                "--positive",
                "--cell-size",
                "60",
                "--subdomains",
                "2",
                "--checkpoint-interval",
                "0",
            ],
            "fit": ["--subdomains", "2", "--checkpoint-interval", "0"],
        }
        return [str(self.stars), "--voxel", "120", *flags[kind]]

    def check(self, path, kind, sigmas=None):
        """Require the map of a plain run, and nothing left beside it."""
        from dustmpi.cli.main import main

        plain = self.folder / f"{kind}.h5"
        if not plain.exists():
            assert main(["solve", *self.words(kind), "-o", str(plain)]) == 0
        # A resumed iteration takes another path, which also ends within the tolerance, 0.01 σ, of the answer.
        iterates = {"iterative", "--positive"} & set(self.words(kind))
        assert_same_map(path, plain, sigmas or (0.02 if iterates else 1e-8))
        assert [found.name for found in path.parent.glob(f"*{path.name}*")] == [path.name]


@pytest.fixture(scope="session")
def cloudy(tmp_path_factory):
    """The sky of two_clouds.py, and its positive map with 32 samples."""
    from two_clouds import sky

    from dustmpi import solve

    mock, path = sky(), tmp_path_factory.mktemp("cloudy") / "map.h5"
    return solve(mock.catalog, None, path, positive=True, samples=32), mock.truth


@pytest.fixture
def output(tmp_path):
    return tmp_path / "map.h5"
