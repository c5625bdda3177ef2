"""Reading 1,000,000 rows of CSV and FITS, beside pyarrow's and astropy's bare read of the same columns.

    python benchmarks/reading.py [ROWS]
    python benchmarks/reading.py shares [ROWS]    10,000,000 rows of FITS, Parquet and HDF5 on 1 and 2 ranks
    python benchmarks/reading.py folder [ROWS]    10,000,000 rows in 300 Parquet files, half cut by --where

Each reader runs in a fresh process, on a cached file, and the best of several turns counts. A bare read
ends with the columns in memory as floats. `Catalog.read` also takes the file's SHA-256, checks every value
and converts to Cartesian positions.

Missed on the machine of docs/benchmarks.md: FITS takes 1.7 times a memory-mapped `fits.open`. CSV (1.4 to
1.6) and `folder` (1.2 to 1.8) miss in some runs. Our reads also sort the stars, to find repeats.
"""

import os
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pyarrow as pa
from astropy.coordinates import SkyCoord
from astropy.table import Table
from processes import KEPT, judge, timed
from pyarrow import csv, parquet

TARGET = 1.5
CORES = 2
TURNS = 5
SHARE_TURNS = 2
ENDS = ("", "_lower", "_upper")
NEEDED = ["l", "b"] + [f"{name}_gspphot{end}" for name in ("distance", "azero") for end in ENDS]
OTHERS = ["source_id", "ra", "dec", "parallax", "parallax_error", "pmra", "pmdec", "ruwe", "phot_g_mean_mag"]

OURS = "Catalog.read"
# For each format, the imports of each reader and its read.
READERS = {
    "csv": {
        OURS: ("from dustmpi import Catalog; import pyarrow.csv", "Catalog.read(path)"),
        "pyarrow read_csv": (
            "from pyarrow.csv import ConvertOptions, read_csv",
            "read_csv(path, convert_options=ConvertOptions(include_columns=names))",
        ),
    },
    "fits": {
        OURS: ("from dustmpi import Catalog; import astropy.io.fits", "Catalog.read(path)"),
        "astropy Table.read": ("from astropy.table import Table; import astropy.io.fits", "Table.read(path)"),
        "astropy fits.open": ("from astropy.io import fits", "(file := fits.open(path))[1].data"),
    },
}
PROGRAM = """
import sys, time, numpy
sys.modules["pandas"] = None  # pyarrow would import it, if it is installed, and so seem slower than it is
{imports}
path, names = {path!r}, {names}
start = time.perf_counter()
table = {read}
columns = [numpy.asarray(table[name], float) for name in names]
print(time.perf_counter() - start)
"""
SHARE_PROGRAM = """
import re, sys, time
from dustmpi.catalog import read_share
from dustmpi.runtime.ranks import launched
team = launched()
team.barrier()
start = time.perf_counter()
stars = read_share(sys.argv[1], team)
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
worst = max(team.allgather(time.perf_counter() - start)), max(team.allgather(peak / len(stars)))
if team.is_root:
    print(*worst)
"""
FOLDER_FILES, FOLDER_COLUMNS = 300, 50
FOLDER_READERS = {
    OURS: (
        "from dustmpi import Catalog; import pyarrow.parquet",
        "Catalog.read(path, where='ruwe < {limit}')",
    ),
    "pyarrow.dataset": (
        "from pyarrow.dataset import dataset, field",
        "dataset(path, partitioning='hive').to_table(names, filter=field('ruwe') < {limit})",
    ),
}
FOLDER_PROGRAM = """
import re, sys, time, numpy
{imports}
path, names = {path!r}, {names}
def memory(kind): return int(re.search(kind + r":\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
before, start = memory("VmRSS"), time.perf_counter()
table = {read}
print(time.perf_counter() - start, memory("VmHWM") - before, len(table))
"""


def gaia_like(rows: int, seed: int = 0) -> dict[str, np.ndarray]:
    """The columns of a typical Gaia query."""
    random = np.random.default_rng(seed)
    columns = {name: random.normal(size=rows) for name in OTHERS}
    columns["source_id"] = random.integers(2**62, size=rows)
    columns["l"], columns["b"] = random.uniform(0, 360, rows), random.uniform(-90, 90, rows)
    for name, low, high in (("distance_gspphot", 50, 3000), ("azero_gspphot", 0.01, 3)):
        value = random.uniform(low, high, rows).astype(np.float32)
        columns |= {name: value, f"{name}_lower": value * 0.95, f"{name}_upper": value * 1.05}
    # Columns that contradicted each other would stop the read.
    icrs = SkyCoord(columns["l"], columns["b"], unit="deg", frame="galactic").icrs
    columns["ra"], columns["dec"] = icrs.ra.deg, icrs.dec.deg
    columns["parallax_error"] = random.uniform(0.01, 0.1, rows)
    columns["parallax"] = random.normal(1000 / columns["distance_gspphot"], columns["parallax_error"])
    return columns


def seconds(reader: str, path: Path) -> tuple[float, float]:
    """The time of a whole process, and of its read alone."""
    imports, read = READERS[path.suffix[1:]][reader]
    program = PROGRAM.format(
        imports=imports, read=read, path=str(path), names=[] if reader == OURS else NEEDED
    )
    whole, done = timed([sys.executable, "-c", program], CORES)
    return whole, float(done.stdout)


def main(rows: int = 1_000_000) -> None:
    columns = gaia_like(rows)
    print(f"{rows:,} rows; {len(NEEDED)} of {len(columns)} columns are needed. Target: at most {TARGET} ×.")
    with tempfile.TemporaryDirectory() as folder:
        paths = {kind: Path(folder, f"stars.{kind}") for kind in READERS}
        csv.write_csv(pa.table(columns), paths["csv"])
        Table(columns).write(paths["fits"])
        for kind, readers in READERS.items():
            turns = [[seconds(reader, paths[kind]) for reader in readers] for _ in range(TURNS)]
            best = dict(zip(readers, np.min(turns, axis=0), strict=True))
            own = best.pop(OURS)
            for reader, times in best.items():
                for what, ours, bare in zip(("whole process", "after imports"), own, times, strict=True):
                    verdict = "met" if ours <= TARGET * bare else "MISSED"
                    ratio = f"{ours:.3f} s / {bare:.3f} s = {ours / bare:.2f} ×"
                    print(f"{kind:4} against {reader:18} {what}: {ratio}  {verdict}")


def shares(rows: int = 10_000_000) -> None:
    """The time of `read_share`, its imports included, and a rank's peak memory for each of its stars."""
    columns = gaia_like(rows)
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, f"stars.{suffix}") for suffix in ("fits", "parquet", "h5")]
        Table(columns).write(paths[0])
        parquet.write_table(pa.table(columns), paths[1])
        with h5py.File(paths[2], "w") as file:
            file.update(columns)
        os.sync()
        for path in paths:
            for ranks in 1, 2:
                launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
                command = [*launcher, sys.executable, "-c", SHARE_PROGRAM, str(path)]
                turns = [timed(command, CORES // ranks)[1].stdout.split() for _ in range(SHARE_TURNS)]
                time_taken, memory = np.array(turns, float).min(axis=0)
                print(f"{path.suffix[1:]:8}on {ranks}: {time_taken:5.2f} s, {memory:4.0f} bytes a star")


def folder(rows: int = 10_000_000) -> None:
    """As Arrow writes files by default. Gaia's positions are float64, and most other values float32."""
    path = KEPT / f"tiles-{rows}"
    for number in range(0 if path.exists() else FOLDER_FILES):
        columns, random = gaia_like(rows // FOLDER_FILES, number), np.random.default_rng([1, number])
        columns["ruwe"] = random.uniform(0.9, 1.9, len(columns["l"])).astype(np.float32)
        for extra in range(FOLDER_COLUMNS - len(columns)):
            columns[f"flux_{extra}"] = random.random(len(columns["l"]), np.float32)
        (path / f"pixel={number}").mkdir(parents=True)
        parquet.write_table(pa.table(columns), path / f"pixel={number}" / "0.parquet")

    def run(reader: str, limit: float = 1.4) -> list[float]:
        """The seconds of the whole process and of the read, the bytes that it adds, and the rows kept."""
        imports, read = FOLDER_READERS[reader]
        program = FOLDER_PROGRAM.format(
            imports=imports, read=read.format(limit=limit), path=str(path), names=NEEDED
        )
        whole, done = timed([sys.executable, "-c", program], CORES)
        return [whole, *map(float, done.stdout.split())]

    turns = np.array([[run(reader) for reader in FOLDER_READERS] for _ in range(2 * TURNS)])
    ours, bare = np.median(turns, axis=0)
    print(f"  {ours[3]:,.0f} and {bare[3]:,.0f} rows kept, in {ours[1]:.2f} s and {bare[1]:.2f} s")
    whole, read = np.median(turns[:, 0, :2] / turns[:, 1, :2], axis=0)
    judge("over pyarrow.dataset, after imports", read, at_most=TARGET)
    print(f"  whole processes: {whole:.2f}. pyarrow.dataset imports pandas, if that is installed.")
    for limit in 0.91, 1.0, 1.4, 1.9:
        *_, memory, kept = run(OURS, limit)
        print(f"  {kept:10,.0f} stars: {memory / 1e6:4.0f} MB")


if __name__ == "__main__":
    if sys.argv[1:2] in (["shares"], ["folder"]):
        {"shares": shares, "folder": folder}[sys.argv[1]](*map(int, sys.argv[2:]))
    else:
        main(*map(int, sys.argv[1:]))
