"""What the files of a release hold and answer, as a flat dictionary of arrays.

At a release, `python tests/releases/answers.py tests/releases/VERSION` writes the files and their answers.
"""

import json
import os
import sys
import tomllib
from pathlib import Path

import h5py
import numpy as np
from dustmpi.inference.mock import Truth
from dustmpi.inference.score import score_map

from dustmpi import Catalog, DustMap, solve
from dustmpi.cli.main import main

POSITIONS = np.random.default_rng(0).uniform(-1, 1, (12, 3)) * [450, 450, 150]
TRUTHS = "disk", "prior", "wedges"


def write_files():
    np.savetxt("points.csv", POSITIONS[:5], delimiter=",", header="x,y,z", comments="")
    commands = [f"mock {kind} -o {kind}.csv --stars 60" for kind in TRUTHS]
    commands.append("fit disk.csv -o prior.toml")
    commands.append(
        "solve disk.csv -o map.h5 --config prior.toml --points points.csv --voxel 250 --integrated "
        "--samples 2 --subdomains 2 --cell-size 25"
    )
    for command in commands:
        assert main(command.split()) == 0
    for name in "points.csv", "prior.csv", "wedges.csv":
        Path(name).unlink()


def map_answers(folder):
    found = {}
    with DustMap.open(folder / "map.h5") as dust, h5py.File(folder / "map.h5", locking=False) as file:
        for name in (f"{group}/{dataset}" for group in file for dataset in file[group]):
            found[f"dataset {name}"] = dust[name][:]
        for name in file.attrs:
            found[f"attribute {name}"] = json.dumps(dust.attrs[name], sort_keys=True)
        for mode in "mean", "std", "samples", "random_sample":
            for integrated in False, True:
                found[f"query {mode} {integrated}"] = dust.query_xyz(POSITIONS, mode, integrated, seed=1)
        found["query std_ratio"] = dust.query_xyz(POSITIONS, "std_ratio")
        found["grid error"] = dust.grid_error.rms
        score = score_map(dust, Truth.read(folder / "disk.truth.h5"))["voxels"]
        found["score"] = score.rms_error, score.z_spread, score.extinction_rms_error
    return found


def truth_answers(folder):
    truths = {kind: Truth.read(folder / f"{kind}.truth.h5") for kind in TRUTHS}
    return {
        f"truth {kind}": [
            truth.density(7 * POSITIONS),
            truth.density(POSITIONS),
            truth.attenuation(POSITIONS),
        ]
        for kind, truth in truths.items()
    }


def prior_answers(folder):
    options = tomllib.loads((folder / "prior.toml").read_text("utf-8"))
    catalog = Catalog.read(folder / "disk.csv")
    with solve(catalog, points=POSITIONS, cells="sightline", cell_size=25, **options) as dust:
        return {"prior map": [dust["points/mean"][:], dust["points/std"][:]]}


if __name__ == "__main__":
    os.chdir(sys.argv[1])
    write_files()
    np.savez_compressed(
        "answers.npz", **map_answers(Path()), **truth_answers(Path()), **prior_answers(Path())
    )
