"""The map does not depend on the number of ranks."""

import numpy as np
import plain
import pytest
from running import dustmpi

from dustmpi import DustMap


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    for name, count in ("many", 2600), ("some", 500), ("two", 2):
        plain.stars(plain.disk(count, radius=350)).write(folder / f"{name}.csv")
    np.savetxt(folder / "points.csv", plain.disk(101, radius=350), delimiter=",", header="x,y,z", comments="")
    common = "--scale-length 150 --variance 4e-6 --cell-size 45 --points points.csv"
    common += " --voxel 90 --samples 2 --integrated"

    def run(flags, ranks):
        dustmpi(
            "solve", *flags.split(), *common.split(), "-o", "map.h5", "--overwrite", ranks=ranks, cwd=folder
        )
        with DustMap.open(folder / "map.h5") as dust:
            return [plain.fields(dust, group) for group in ("points", "grid")], dust.attrs

    return run


def assert_same(first, second, tolerance):
    for a, b in zip(first[0], second[0], strict=True):
        for name in ("mean", "std", "samples", "extinction", "extinction_std", "extinction_samples"):
            sigma = a["extinction_std" if "extinction" in name else "std"]
            assert np.all(np.abs(a[name] - b[name]) <= tolerance * sigma), name
    assert first[1].get("log_evidence", 0) == pytest.approx(second[1].get("log_evidence", 0), abs=1e-7)


@pytest.mark.parametrize(
    ("flags", "ranks"),
    [
        ("many.csv --subdomains 5", (2, 3)),
        ("many.csv --subdomains 2", (3,)),
        ("many.csv --subdomains 1", (2, 3)),
        ("many.csv --subdomains 1 --cells grid --covariance assembled", (2,)),
        ("two.csv --subdomains 1", (3,)),
    ],
)
def test_direct(run, flags, ranks):
    alone = run(f"{flags} --solver direct", 1)
    for count in ranks:
        assert_same(alone, run(f"{flags} --solver direct", count), 1e-8)


@pytest.mark.parametrize(("catalog", "ranks"), [("many.csv", (2, 3)), ("two.csv", (3,))])
def test_scalapack(run, catalog, ranks):
    alone = run(f"{catalog} --solver direct --subdomains 1", 0)
    for count in ranks:
        assert_same(
            alone, run(f"{catalog} --solver direct --subdomains 1 --factorization scalapack", count), 1e-8
        )


@pytest.mark.parametrize(
    ("flags", "ranks"),
    [
        ("many.csv --cells grid", (2, 3)),
        ("many.csv --cells grid --subdomains 2 --covariance assembled --deflate 3", (3,)),
        ("some.csv --cells sightline", (2,)),
        ("two.csv --cells grid --spectrum 1", (3,)),
        ("two.csv --cells sightline", (3,)),
    ],
)
def test_iterative(run, flags, ranks):
    flags += " --solver iterative --tolerance 1e-6"
    alone = run(flags, 0)
    for count in ranks:
        assert_same(alone, run(flags, count), 1e-5)
