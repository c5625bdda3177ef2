"""Formats that are known by their first bytes but not read, and the line that converts each."""

import re
from pathlib import Path

from dustmpi.errors import DustError

_FORMATS = {
    rb"(?s)\x93NUMPY|PK\x03\x04.*\.npy$": (
        "in NumPy's format",
        "In Python: dustmpi.Catalog.from_table(numpy.load({path})).write('stars.ecsv')",
    ),
    rb'(?s)\s*\{\s*"(metadata|info)"\s*:\s*\[': (
        "an archive's JSON",
        "Download it as a VOTable or CSV; or in Python: tap = json.load(open({path})); pandas.DataFrame("
        "tap['data'], columns=[one['name'] for one in tap['metadata']]).to_csv('stars.csv')",
    ),
    rb'\s*(\[\s*)?\{\s*"|\s*\[\s*\[': (
        "JSON",
        "In Python: pandas.read_json({path}).to_csv('stars.csv'), with lines=True if each line is a record",
    ),
    rb"\x80[\x02-\x05][\x95c}\]]": (
        "a Python pickle",
        "If you trust it, in Python: pandas.read_pickle({path}).to_parquet('stars.parquet')",
    ),
    rb"SQLite format 3": (
        "an SQLite database",
        "In Python: pandas.read_sql('select * from TABLE', sqlite3.connect({path})).to_csv('stars.csv')",
    ),
    rb"(?s)\xd0\xcf\x11\xe0|PK\x03\x04.*(xl/workbook|\bcontent)\.xml": ("a spreadsheet", "Save it as CSV"),
    rb"\x28\xb5\x2f\xfd": ("compressed by Zstandard", "Unpack it with unzstd"),
    rb"(?s).{257}ustar": ("a tar archive", "Unpack it with tar -xf, and name the files to read"),
    rb"RD[ABX][23]\n|X\n\0\0\0": ("in R's format", "In R: write.csv(stars, 'stars.csv')"),
}


def refuse_unread(start: bytes, path: Path) -> None:
    """Stop if a file that begins so is in one of them."""
    for beginning, (name, cure) in _FORMATS.items():
        if re.match(beginning, start):
            raise DustError(f"it is {name}, which is not read. {cure.format(path=repr(str(path)))}.")
