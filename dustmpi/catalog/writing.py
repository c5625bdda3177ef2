"""Astropy tables → files, in the format that a suffix names."""

import gzip
import shutil
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dustmpi.errors import DustError
from dustmpi.runtime.files import atomic

if TYPE_CHECKING:
    from astropy.table import Table

_WRITERS: dict[tuple[str, ...], dict[str, Any]] = {
    (".csv",): {"format": "ascii.csv"},
    (".tsv",): {"format": "ascii.tab"},
    (".ecsv",): {"format": "ascii.ecsv"},
    (".txt", ".dat"): {"format": "ascii.basic"},
    (".tbl",): {"format": "ascii.ipac"},
    (".fits", ".fit"): {"format": "fits"},
    (".vot", ".xml"): {"format": "votable"},
    (".h5", ".hdf5"): {"format": "hdf5", "path": "stars", "serialize_meta": True},
    (".parquet",): {"format": "parquet"},
}


def writer_for(path: Path) -> dict[str, Any]:
    """The keywords for `Table.write` that the suffix stands for."""
    for suffixes, keywords in _WRITERS.items():
        if path.name.lower().removesuffix(".gz").endswith(suffixes):
            return keywords
    known = ", ".join(suffix for suffixes in _WRITERS for suffix in suffixes)
    raise DustError(f"cannot tell which format to write {path} in. End its name with one of {known}.")


def write_table(table: "Table", path: str | Path, *, overwrite: bool = False) -> None:
    """Write `table` whole or not at all. A further suffix .gz compresses it."""
    path = Path(path)
    keywords = writer_for(path)
    with atomic(path, overwrite=overwrite) as temporary:
        plain = temporary.with_suffix("") if path.suffix.lower() == ".gz" else temporary
        try:
            with warnings.catch_warnings(action="ignore"):  # of every unit and name that a standard lacks
                table.write(str(plain), **keywords)
            if plain != temporary:
                with plain.open("rb") as source, gzip.open(temporary, "wb", compresslevel=6) as packed:
                    shutil.copyfileobj(source, packed)
        except (OSError, MemoryError):
            raise
        except Exception as error:  # each writer has exceptions of its own
            raise DustError(f"the format of {path} cannot hold this table ({error}). Try .ecsv.") from error
        finally:
            if plain != temporary:
                plain.unlink(missing_ok=True)
