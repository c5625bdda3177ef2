"""Astropy tables → files, in the format that a suffix names."""

import gzip
import io
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from dustmpi.catalog.adapting import adapted, in_ascii
from dustmpi.errors import DustError
from dustmpi.runtime.files import atomic

if TYPE_CHECKING:
    from astropy.table import Table


@dataclass(frozen=True)
class Format:
    name: str  # astropy's
    suffixes: tuple[str, ...]
    delimiters: str = ""  # of delimited text: the usual one, and then any other that is common
    holds_units: bool = True
    is_for_spreadsheets: bool = False


_FORMATS = [
    Format("csv", (".csv",), ",;", holds_units=False, is_for_spreadsheets=True),
    Format("tab", (".tsv",), "\t", holds_units=False, is_for_spreadsheets=True),
    Format("ecsv", (".ecsv",), " ,"),
    Format("basic", (".txt", ".dat"), " \t", holds_units=False),
    Format("ipac", (".tbl",)),
    Format("fits", (".fits", ".fit")),
    Format("votable", (".vot", ".xml")),
    Format("hdf5", (".h5", ".hdf5")),
    Format("parquet", (".parquet",)),
]


def known_format(path: Path) -> Format | None:
    """The format that the suffix stands for."""
    name = path.name.lower().removesuffix(".gz")
    return next((form for form in _FORMATS if name.endswith(form.suffixes)), None)


def format_of(path: Path) -> Format:
    """The format in which to write a file."""
    if form := known_format(path):
        return form
    known = ", ".join(suffix for form in _FORMATS for suffix in form.suffixes)
    raise DustError(f"cannot tell which format to write {path} in. End its name with one of {known}.")


def write_table(table: "Table", path: str | Path, *, overwrite: bool = False) -> None:
    """Write `table` whole or not at all. A further suffix .gz compresses it. Text is in UTF-8."""
    path = Path(path)
    form = format_of(path)
    with writing(path, overwrite=overwrite) as plain:
        try:
            with warnings.catch_warnings(action="ignore"):  # of every unit and name that a standard lacks
                _write(adapted(table, form.name), plain, form)
        except (OSError, MemoryError):
            raise
        except Exception as error:  # each writer has exceptions of its own
            raise DustError(f"the format of {path} cannot hold this table ({error}). Try .ecsv.") from error


@contextmanager
def writing(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """A temporary name to write to. The file becomes `path`, compressed if that ends in .gz."""
    with atomic(path, overwrite=overwrite) as temporary:
        if path.suffix.lower() != ".gz":
            yield temporary
            return
        plain = temporary.with_suffix("")
        try:
            yield plain
            with plain.open("rb") as source, gzip.open(temporary, "wb", compresslevel=6) as packed:
                shutil.copyfileobj(source, packed)
        finally:
            plain.unlink(missing_ok=True)


def _write(table: "Table", path: Path, form: Format) -> None:
    if form.name == "fits":
        _write_fits(table, path)
    elif form.name == "hdf5":
        import h5py

        with h5py.File(image := io.BytesIO(), "w") as file:  # HDF5 does not recover from a full disk
            table.write(file, format="hdf5", path="stars", serialize_meta=True)
        path.write_bytes(image.getbuffer())
    elif form.name in ("votable", "parquet"):
        table.write(str(path), format=form.name)
    else:
        text = io.StringIO()  # given a file's name, astropy would write in the locale's encoding
        table.write(text, format=f"ascii.{form.name}", fast_writer=False)
        path.write_text(text.getvalue(), encoding="utf-8", newline="")


def _write_fits(table: "Table", path: Path) -> None:
    """Astropy keeps descriptions and UCDs where only it reads them, and drops units that FITS lacks."""
    from astropy.io import fits

    table.write(str(path), format="fits")
    with fits.open(path, mode="update") as file:
        header = file[1].header
        for number in range(1, header["TFIELDS"] + 1):
            if (column := table.columns.get(header[f"TTYPE{number}"])) is None:
                continue
            cards = {
                "TUNIT": getattr(column, "unit", None),
                "TUCD": (column.info.meta or {}).get("ucd"),
                "TCOMM": column.info.description,
            }
            for key, value in cards.items():
                if value and str(value) and f"{key}{number}" not in header:
                    header[f"{key}{number}"] = in_ascii(str(value))
