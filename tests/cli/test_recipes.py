"""The manual's recipes for large surveys, on small files of each survey's layout."""

import gzip
from pathlib import Path

import h5py
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from running import follow
from small_skies import SmallSky, extinction_z_rms

from dustmpi import DustMap
from dustmpi.units import to_galactic

pytest.importorskip("petsc4py")


def write_gaia(stars, is_bad):
    """As ESA's bulk files: ECSV under another name, a thousand lines of header, quotes and `null`."""
    l, b, distance = to_galactic(stars.xyz)
    azero, rows = np.where(is_bad, 3, stars.extinction.clip(0)), np.arange(len(stars))
    columns = {"source_id": 4472832130942575872 + rows, "designation": [f'"Gaia DR3 {row}"' for row in rows]}
    columns |= {"l": l, "b": b, "parallax": 1000 / distance, "parallax_over_error": 20 + rows % 50}
    columns |= {"ruwe": 1 + is_bad, "duplicated_source": ['"False"'] * len(rows)}
    columns |= {"teff_gspphot": 4000 + rows, "phot_g_mean_mag": 10 + rows / 100}
    for end, sign in ("", 0), ("_lower", -1), ("_upper", 1):
        columns[f"distance_gspphot{end}"] = distance * (1 + 0.01 * sign)
        limit = azero + sign * stars.extinction_error
        columns[f"azero_gspphot{end}"] = np.where(rows % 50 == 7, "null", limit.astype(str))
    columns |= {f"other_{number}": ["null"] * len(rows) for number in range(136)}
    header = ["# %ECSV 1.0", "# ---", "# delimiter: ','", "# datatype:"]
    for name in columns:
        kind = {"designation": "string", "duplicated_source": "bool", "source_id": "int64"}.get(
            name, "float32"
        )
        header += ["# -", f"#   name: {name}", f"#   datatype: {kind}", f"#   description: About {name}"]
        header += ["#   meta:", "#     ucd: meta.code"] if name.startswith("other") else []
    lines = [",".join(map(str, row)) for row in zip(*columns.values(), strict=True)]
    Path("gaia_source").mkdir()
    Path("gaia_source/_MD5SUM.txt").write_text(
        "d41d8cd98f00b204e9800998ecf8427e  GaiaSource_000000-003111.csv.gz"
    )
    for part, some in enumerate(np.array_split(lines, 3)):
        text = "\n".join([*header, ",".join(columns), *some, ""])
        Path(f"gaia_source/GaiaSource_{part:06}-{part + 1:06}.csv.gz").write_bytes(
            gzip.compress(text.encode())
        )


def write_xp(stars, is_bad):
    l, b, distance = to_galactic(stars.xyz)
    icrs, ones = SkyCoord(l, b, unit="deg", frame="galactic").icrs, np.ones(len(stars))
    values = [
        np.linspace(4, 7, len(stars)),
        0 * ones,
        4 * ones,
        (stars.extinction + 3 * is_bad) / 2.8,
        1000 / distance,
    ]
    errors = [0.1 * ones] * 3 + [stars.extinction_error / 2.8, 10 / distance]
    columns = {"gdr3_source_id": stars.row, "ra": icrs.ra.deg, "dec": icrs.dec.deg, "chi2_opt": ones}
    columns |= {"stellar_params_est": np.float32(values).T, "stellar_params_err": np.float32(errors).T}
    columns["quality_flags"] = np.uint8(8 * is_bad)
    Path("xp").mkdir()
    for part, some in enumerate(np.array_split(np.arange(len(stars)), 10)):
        with h5py.File(f"xp/stellar_params_catalog_{part:02}.h5", "w") as file:
            file.update({name: column[some] for name, column in columns.items()})


def test_the_recipes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mock = SmallSky("plane", "thin", clouds=3, stars=1000, error=0.05).mock()
    is_bad = np.arange(500) % 10 == 0
    write_gaia(mock.catalog.select(slice(500)), is_bad)
    write_xp(mock.catalog.select(slice(500, None)), is_bad)

    assert len(follow("docs/guides/surveys.md")["stars"]) == 440
    gaia, xp, both, same = (DustMap.open(f"{name}.h5") for name in ("gspphot", "xp", "both", "same"))
    assert [len(dust["stars/row"]) for dust in (gaia, xp, both)] == [440, 450, 940]
    assert [gaia.attrs["band"], gaia.attrs["floors"]] == ["A0", [0]]
    assert [xp.attrs["band"], xp.attrs["floors"]] == ["2.8 × E(XP)", [-np.inf]]
    assert both.attrs["settings"]["data"] == same.attrs["settings"]["data"]
    assert all(extinction_z_rms(dust, mock.truth) < 2 for dust in (gaia, xp, both))
