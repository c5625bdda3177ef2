"""What the files of a release hold and answer, as flat dictionaries of arrays.

At a release, `python tests/releases/answers.py tests/releases/VERSION` writes the files and their answers.
"""

import json
import os
import sys
import tempfile
import tomllib
from pathlib import Path

import h5py
import numpy as np
from dustmpi.inference.mock import Truth
from dustmpi.inference.score import score_map

from dustmpi import Catalog, DustMap, solve
from dustmpi.cli.main import main
from dustmpi.maps.dustmap import MODES

POSITIONS = np.random.default_rng(0).uniform(-1, 1, (12, 3)) * [450, 450, 150]
LATTICE = "--cell-size 100"
BOX = "--bounds -350 250 -250 350 -150 150"
MODEL_ATTRIBUTES = (
    *("density_model", "scales", "log_variances", "median_density", "scale_height", "alpha"),
    *("subgrid_variance", "scatter", "distance_errors", "noise", "outlier_fraction", "outlier_width"),
)


def write_files():
    from dustmpi.mocks.cube import Cube

    np.savetxt("points.csv", POSITIONS[:5], delimiter=",", header="x,y,z", comments="")
    positive = f"solve disk.csv --config positive.toml {LATTICE} --samples 2"
    for command in (
        "mock disk -o disk.csv --stars 60 --noise 0.1 --distance-error 0.05 --outliers 0.03",
        "fit disk.csv -o prior.toml",
        f"fit disk.csv -o positive.toml --positive {LATTICE} --scales 400 1200",
        f"{positive} -o map.h5 --voxel 100 {BOX} --nside 1 --shell 150 --points points.csv",
        f"{positive} -o coarse.h5 --voxel 200 {BOX}",  # so the extinction is interpolated, not integrated
        "solve disk.csv -o sky.h5 --config prior.toml --nside 1 --shell 150 --samples 2",
    ):
        assert main(command.split()) == 0
    Path("points.csv").unlink()
    cube = Cube(np.random.default_rng(2).uniform(0, 1e-3, (5, 5, 3)), np.eye(3) / 200, np.array([2.0, 2, 1]))
    Truth((cube,), test_positions=POSITIONS).write("cube.truth.h5")


def map_answers(path):
    found = {}
    with DustMap.open(path) as dust, h5py.File(path, locking=False) as file:
        datasets = [f"{group}/{dataset}" for group in file for dataset in file[group]]
        for name in datasets:
            found[f"dataset {name}"] = dust[name][:]
        for name in file.attrs:
            found[f"attribute {name}"] = _text(dust.attrs[name])
        found["inner attributes"] = _text({name: dict(dust[name].attrs) for name in (*file, *datasets)})
        for mode in MODES:
            options = {"seed": 1, "pct": [2.5, 50, 84] if mode == "percentile" else None}
            for integrated in False, True:
                if not dust.lacks(mode, integrated):
                    found[f"query {mode} {integrated}"] = dust.query_xyz(
                        POSITIONS, mode, integrated, **options
                    )
        found["outside"] = dust.query_xyz(7 * POSITIONS)
        found["query std_ratio"] = dust.query_xyz(POSITIONS, "std_ratio")
        found["query_gal"] = dust.query_gal([10, 200], [5, -20], [0.1, 0.25])
        found["query_equ"] = dust.query_equ([10, 200], [5, -20], [0.1, 0.25])
        found["profiles"] = dust.profiles(np.array([[0.6, 0.8, 0], [0, -0.96, 0.28]]), np.array([70.0, 260]))
        if "grid" in dust:
            found["grid error"] = dust.grid_error.rms
            score = score_map(dust, Truth.read(path.with_name("disk.truth.h5")))["voxels"]
            found["score"] = score.rms_error, score.z_spread, score.extinction_rms_error
    prefix = "" if path.stem == "map" else f"{path.stem}: "
    return {prefix + name: value for name, value in found.items()}


def truth_answers(path):
    truth, name = Truth.read(path), f"truth {path.name.partition('.')[0]}"
    extras = {f"{name} {extra}": getattr(truth, extra) for extra in ("test_positions", "outlier_extinction")}
    found = {name: [truth.density(7 * POSITIONS), truth.density(POSITIONS), truth.attenuation(POSITIONS)]}
    return found | {key: value for key, value in extras.items() if value is not None}


def prior_answers(path):
    options = tomllib.loads(path.read_text("utf-8"))
    catalog = Catalog.read(path.with_name("disk.csv"))
    with solve(catalog, points=POSITIONS, cells="sightline", cell_size=25, **options) as dust:
        return {"prior map": [dust["points/mean"][:], dust["points/std"][:]]}


def exact_answers(folder):
    """Those that only rounding may change."""
    found = prior_answers(folder / "prior.toml")
    for path in sorted(folder.glob("*.h5")):
        found |= truth_answers(path) if path.name.endswith(".truth.h5") else map_answers(path)
    return found


def positive_answers(folder):
    """The model that the positive fit loads as, and its map. No choice is left to the planner."""
    flags = f"{LATTICE} --voxel 100 {BOX} --subdomains 1 --tolerance 0.002".split()
    with tempfile.TemporaryDirectory() as scratch:
        files = [str(folder / "disk.csv"), "--config", str(folder / "positive.toml")]
        assert main(["solve", *files, "-o", f"{scratch}/map.h5", *flags]) == 0
        with DustMap.open(f"{scratch}/map.h5") as dust:
            found = {
                name: dust[f"grid/{name}"][:] for name in ("mean", "std", "extinction", "extinction_std")
            }
            return found | {"model": _text({name: dust.attrs[name] for name in MODEL_ATTRIBUTES})}


def _text(value):
    return json.dumps(value, sort_keys=True, default=lambda array: array.tolist())


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    write_files()
    np.savez_compressed("answers.npz", **exact_answers(Path()))
    np.savez_compressed("positive.npz", **positive_answers(Path()))
