"""Ranks read their own shares, which together are the catalogue that one process reads."""

import hashlib
import logging
import pickle
import sys
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
import pytest
from astropy.table import Table
from pyarrow import parquet
from running import launcher, run

from dustmpi import DustError
from dustmpi.catalog import Catalog, read_share, subsample
from dustmpi.runtime.ranks import ALONE, launched
from dustmpi.units import to_cartesian

ROWS = 6000
RANKS = 3
FIELDS = ("xyz", "extinction", "extinction_error", "distance_error", "row")
JOBS = {
    "fits": (["stars.fits"], {}),
    "hdf5": (["stars.h5"], {"sky_box": (0, 180, -90, 90)}),
    "parquet": (["stars.parquet"], {"subsample": 500}),
    "several": (
        ["stars.h5", "tiny.fits", "stars.parquet", "stars.fits"],
        {"subsample": 900, "subsample_by": "rank"},
    ),
    "text among them": (["stars.fits", "stars.csv"], {"subsample": 900, "subsample_seed": 3}),
    "fewer rows than ranks": (["tiny.fits"], {}),
    "fewer dealt than ranks": (["tiny.csv"], {}),
    "all on the first rank": (["stars.fits"], {"distance_range": (0, 300)}),
    "repeats": (["stars.fits", "tiny.fits", "stars.h5"], {"drop_repeats": True}),
    "blank errors": (["blank.fits", "stars.fits"], {}),
}
REFUSED = {
    "a bad cell on the last rank": (["bad.fits"], {}),
    "a doubtful unit": (["kpc.fits"], {}),
    "nothing usable": (["stars.fits"], {"distance_range": (1, 2)}),
    "no such file": (["stars.fits", "absent.fits"], {}),
    "an overflow on one rank": (["tiny.fits"], {"extinction_scale": 1.7e308}),
}
JOBS |= REFUSED


def columns():
    """Sorted by distance, so that no rank's share is like the whole. The stand-ins are in the last rows."""
    random = np.random.default_rng(0)
    distance = np.linspace(10, 3000, ROWS)
    distance[-5:] = 9999
    extinction = random.uniform(0, 3, ROWS).round(1)
    extinction[::7] = np.nan
    extinction[[2500, -10]] = -99.9, 999
    error = np.where(np.arange(ROWS) < 2100, np.nan, distance / 20)  # blank on all of the first rank
    error[:300] = 1
    l, b = random.uniform(0, 360, ROWS), random.uniform(-90, 90, ROWS)
    return {"l": l, "b": b, "Dist": distance, "e_Dist": error, "Av": extinction, "e_Av": np.full(ROWS, 0.1)}


def outcomes(folder, team):
    """For each job, the catalogue or the error; and the messages."""
    messages = []
    handler = logging.Handler()
    handler.emit = lambda record: messages.append(record.getMessage())
    log = logging.getLogger("dustmpi.catalog")
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    found = {}
    for job, (names, options) in JOBS.items():
        paths = [folder / name for name in names]
        try:
            result = Catalog.read(paths, **options) if team is ALONE else read_share(paths, team, **options)
        except DustError as error:
            result = str(error)
        found[job] = result, messages.copy()
        messages.clear()
    log.removeHandler(handler)
    log.setLevel(logging.NOTSET)
    return found


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("shares")
    stars = columns()
    for name in ("stars.fits", "stars.csv"):
        Table(stars).write(folder / name)
        Table(stars)[2101:2103].write(folder / name.replace("stars", "tiny"))
    parquet.write_table(pa.table(stars), folder / "stars.parquet", row_group_size=700)
    with h5py.File(folder / "stars.h5", "w") as file:
        file.update(stars)
    Table(stars | {"e_Dist": np.full(ROWS, np.nan)}).write(folder / "blank.fits")
    Table(stars | {"Dist": stars["Dist"] / 1000}).write(folder / "kpc.fits")
    Table(stars | {"e_Av": ["0.1"] * (ROWS - 3) + ["0.1 or so"] * 3}).write(folder / "bad.fits")
    return folder


@pytest.fixture(scope="module")
def alone(folder):
    return outcomes(folder, ALONE)


@pytest.fixture(scope="module")
def ranks(folder):
    run(
        *launcher(RANKS),
        sys.executable,
        __file__,
        folder,
        env={"PYTHONPATH": ":".join(sys.path)},
        timeout=120,
    )
    return [pickle.loads((folder / f"rank{rank}").read_bytes()) for rank in range(RANKS)]


@pytest.mark.parametrize("job", JOBS)
def test_the_shares_are_the_catalogue(job, alone, ranks):
    whole, messages = alone[job]
    shares = [rank[job][0] for rank in ranks]
    assert [rank[job][1] for rank in ranks] == [messages, [], []]
    if job in REFUSED:
        assert shares == [whole] * RANKS
        return
    assert [share.provenance for share in shares] == [whole.provenance] * RANKS
    for name in FIELDS:
        parts = [getattr(share, name) for share in shares]
        if getattr(whole, name) is None:
            assert parts == [None] * RANKS
        else:
            np.testing.assert_array_equal(np.concatenate(parts), getattr(whole, name), strict=True)


def test_the_catalogue_is_right(folder, alone, ranks):
    stars = columns()
    usable = np.flatnonzero((np.abs(stars["Av"]) < 9) & (stars["Dist"] < 9999) & (stars["e_Dist"] > 0))
    catalog, messages = alone["fits"]
    np.testing.assert_array_equal(catalog.row, usable)
    np.testing.assert_allclose(catalog.xyz, to_cartesian(stars["l"], stars["b"], stars["Dist"])[usable])
    assert catalog.provenance["checksum"] == hashlib.sha256((folder / "stars.fits").read_bytes()).hexdigest()
    assert "2 value(s) of 'Av', such as -99.9" in "".join(messages)
    assert np.ptp([len(rank["fits"][0]) for rank in ranks]) <= 1  # though the first rank read few usable rows
    assert alone["blank errors"][0].distance_error is None
    assert f"row {ROWS - 2} of 'e_Av'" in alone["a bad cell on the last rank"][0]
    assert "median is 1.5" in alone["a doubtful unit"][0]


@pytest.mark.parametrize("by", ["uniform", "rank"])
def test_a_subsample_is_the_stars_with_the_shortest_waits(by, alone):
    from scipy.stats import rankdata

    catalog = alone["fits"][0]
    wait = np.random.default_rng(4).exponential(size=len(catalog))
    wait /= rankdata(catalog.extinction) if by == "rank" else 1
    assert subsample(catalog, 70, by=by, seed=4).row.tolist() == sorted(catalog.row[np.argsort(wait)[:70]])


PEAK = """
import re, sys
from dustmpi import Catalog
def peak():
    return int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
Catalog.read(sys.argv[1])
before = peak()
Catalog.read(sys.argv[2])
print(peak() - before)
"""


@pytest.mark.skipif(not Path("/proc/self/status").exists(), reason="needs Linux")
def test_memory_follows_the_stars_and_not_the_file(folder, tmp_path):
    rows = 1_000_000
    table = Table({name: np.resize(values[2101:2107], rows) for name, values in columns().items()})
    table["spectrum"] = np.zeros((rows, 20))
    table.write(tmp_path / "wide.fits")  # 208 bytes a row
    grown = int(run(sys.executable, "-c", PEAK, folder / "tiny.fits", tmp_path / "wide.fits").stdout)
    assert 40 * rows < grown < 56 * rows + 80e6  # blocks in flight, and the checksum's window


if __name__ == "__main__":
    team = launched()
    Path(sys.argv[1], f"rank{team.rank}").write_bytes(pickle.dumps(outcomes(Path(sys.argv[1]), team)))
