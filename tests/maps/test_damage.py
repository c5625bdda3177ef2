"""A damaged map is an error, and a write that fails leaves nothing."""

import shutil

import h5py
import numpy as np
import pytest
from running import DUSTMPI, PRIOR, run, write_stars

from dustmpi import DustError, DustMap


def everything_in(path):
    with DustMap.open(path) as dust:
        return dict(dust.attrs), {name: values[:].tolist() for name, values in dust["grid"].items()}


def test_a_zeroed_block_of_values_is_never_read_as_data(make_map, tmp_path):
    path = shutil.copy(make_map().path, tmp_path / "map.h5")
    with h5py.File(path) as file:
        chunk = file["grid/mean"].id.get_chunk_info(0)
    with path.open("r+b") as file:
        file.seek(chunk.byte_offset)
        file.write(bytes(chunk.size))
    with pytest.raises(DustError, match="damaged: a block of /grid/mean"):
        DustMap.open(path).query_xyz([[-80, -60, -40]])


def test_any_lost_sector_is_an_error_or_changes_nothing(make_map, tmp_path):
    sound = make_map(shape=(5, 4, 3)).path
    whole, expected, refused = sound.read_bytes(), everything_in(sound), 0
    for start in range(0, len(whole), 512):
        path = tmp_path / f"{start}.h5"
        path.write_bytes((whole[:start] + bytes(512) + whole[start + 512 :])[: len(whole)])
        try:
            np.testing.assert_equal(everything_in(path), expected)
        except DustError:
            refused += 1
    assert refused > 3


@pytest.mark.parametrize(
    "command",
    [
        "query MAP stars.csv -o out/table.fits",
        "query MAP stars.csv -o out/table.h5",
        "plot MAP -o out/figure.pdf",
        f"solve stars.csv {' '.join(PRIOR)} --voxel 40 -o out/map.h5",
    ],
    ids=lambda command: command.rpartition("/")[2],
)
def test_a_limit_on_the_size_of_files(command, make_map, tmp_path):
    write_stars(tmp_path / "stars.csv", stars=400)
    (tmp_path / "out").mkdir()
    words = command.replace("MAP", str(make_map().path)).split()
    done = run("bash", "-c", 'ulimit -f 20; exec "$@"', "-", DUSTMPI, *words, cwd=tmp_path, status=2)
    assert "cannot write" in done.stderr and "Free some space" in done.stderr
    assert not (tmp_path / words[-1]).exists() and not list(tmp_path.rglob(".unfinished*"))
