"""From the names that a user gives to catalogues, each with its files and its own settings."""

import glob
import logging
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from functools import cached_property
from pathlib import Path

from dustmpi.catalog.formats import locate, naming
from dustmpi.catalog.formats.astropy_text import readme_of
from dustmpi.catalog.formats.unpacking import plain_name
from dustmpi.catalog.options import CatalogOptions
from dustmpi.errors import DustError
from dustmpi.runtime import limits
from dustmpi.runtime.progress import counted

log = logging.getLogger(__name__)

_MOST_NAMED = 8  # Beyond so many names, a shell has expanded a pattern.
_TABLE = re.compile(
    r"(?i).*\.([cet]sv|ecsv|fits?|fts|vot(able)?|h(df)?5|hdf|parq(uet)?|pq|feather|arrow|tbl)"
)
_PERHAPS_TABLE = re.compile(r"(?i)(?!readme|licen[cs]e|(md5|sha\d*)sum).*\.(txt|dat|xml)")
_PARTITION = re.compile(r"/[^/]+=.*")  # of a path in Hive's layout, from the first key on


@dataclass(frozen=True)
class Input:
    """One catalogue. A table in memory is the file None."""

    name: str
    files: Sequence[str | None]
    sizes: Sequence[int]  # bytes
    options: CatalogOptions  # with any settings of its own
    settings: Sequence[str] = ()  # the names of those
    is_listed: bool = False  # whether its files were found in a folder or by a pattern

    @cached_property
    def mentions(self) -> list[str]:
        """The options' text that names columns."""
        condition = self.options.condition
        return [*self.options.column.values(), *(condition.names if condition else ())]


def list_inputs(names: Sequence[str | Path], options: CatalogOptions) -> list[Input]:
    """Each file, folder or pattern is a catalogue."""
    if not names:
        raise DustError("no catalogue is given. Name one file or several.")
    inputs = [_input(str(name), options) for name in names]
    for key in options.for_file:
        if not any(_is_meant(key, each.name) for each in inputs):
            listing = ", ".join(each.name for each in inputs[:_MOST_NAMED])
            raise DustError(
                f"--for-file {key} is none of the catalogues. Name one as it is given: {listing}."
            )
    seen = set()
    for file in (str(file) for each in inputs for file in each.files):
        status = locate(file).stat()
        if (place := (status.st_dev, status.st_ino)) in seen:
            raise DustError(f"{file}: it is listed twice, which would count each star twice. List it once.")
        seen.add(place)
    if len(inputs) > _MOST_NAMED:
        by_folder = _gathered(inputs, lambda path: _PARTITION.sub("", str(path.parent)))
        inputs = by_folder if len(by_folder) <= _MOST_NAMED else _gathered(inputs, lambda _: "**")
    limits.require(
        len(inputs), limits.CATALOGS, "catalogues", "Give those of one survey as a folder or a pattern."
    )
    return inputs


def files_of(name: str | Path) -> Sequence[str | Path]:
    """Those that one name stands for, in the order in which they are read."""
    with naming(name):
        return _listed(Path(name).expanduser()) or [name]


def _input(name: str, options: CatalogOptions) -> Input:
    with naming(name):
        found = _listed(Path(name).expanduser())
        files = list(map(str, found)) or [name]
        sizes = [file.stat().st_size for file in found or [locate(name)]]
    settings = [each for key, each in options.for_file.items() if _is_meant(key, name)]
    own = [setting for each in settings for setting in each]
    return Input(name, files, sizes, options.with_settings(*settings), own, bool(found))


def _is_meant(key: str, name: str) -> bool:
    """By its path, by the last part of that, or by a pattern for either."""
    forms = (name, Path(name).name)
    return (
        key in forms
        or Path(key).expanduser().resolve() == Path(name).expanduser().resolve()
        or any(fnmatch(form, key) for form in forms)
    )


def _listed(path: Path) -> list[Path]:
    """The files of a folder or a pattern; or none, if it is one table."""
    if path.is_dir():
        return [] if any(map(readme_of, path.iterdir())) else _tables_in(path)
    if path.exists() or not re.search(r"[*?[]", str(path)) or ":/" in str(path):
        return []
    matches = [Path(match) for match in sorted(glob.glob(str(path), recursive=True))]  # noqa: PTH207
    files = [
        file
        for one in matches
        if _is_visible(one.name)
        for file in (_tables_in(one) if one.is_dir() else [one])
    ]
    if not files:
        raise DustError("no file matches this pattern. Check it and its folder.")
    return list(dict.fromkeys(files))


def _is_visible(name: str) -> bool:
    """Arrow and HATS begin the names of their own files, such as _metadata, so."""
    return not name.startswith(("_", "."))


def _tables_in(folder: Path) -> list[Path]:
    def refuse(error: OSError) -> None:
        raise DustError(f"cannot list {error.filename}: {error.strerror}. Check its permissions.")

    files: list[Path] = []
    for place, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = sorted(filter(_is_visible, folders))
        files += [Path(place, name) for name in sorted(filter(_is_visible, names))]
    tables = [file for file in files if _TABLE.fullmatch(plain_name(file))]
    tiles = [file for file in tables if "Norder=" in str(file)]
    if tiles:  # HATS, whose other tables describe these
        if len(roots := dict.fromkeys(str(tile).partition("Norder=")[0] for tile in tiles)) > 1:
            raise DustError(
                f"it holds several HATS catalogues, such as margins. Name one of {', '.join(roots)}."
            )
        return tiles
    tables = tables or [file for file in files if _PERHAPS_TABLE.fullmatch(plain_name(file))]
    if not tables:
        raise DustError("this folder holds no file with a table's suffix. Name the files, or give a pattern.")
    if others := sorted(set(files) - set(tables)):
        listing = ", ".join(file.name for file in others[:3]) + ", …" * (len(others) > 3)
        log.warning(
            "%s: not read, for lack of a table's suffix: %s (%s).",
            folder,
            counted(len(others), "file"),
            listing,
        )
    return tables


def _gathered(inputs: list[Input], folder_of: Callable[[Path], str]) -> list[Input]:
    """Files of one folder, suffix and settings as one catalogue. They are then read together."""
    groups: dict[tuple[str, ...], list[Input]] = {}
    for each in inputs:
        path = Path(each.name)
        pattern = str(Path(folder_of(path), "*" + Path(plain_name(path)).suffix))
        groups.setdefault((each.name,) if each.is_listed else (pattern, repr(each.options)), []).append(each)
    return [
        replace(
            group[0],
            name=key[0] if len(group) > 1 else group[0].name,
            files=[file for each in group for file in each.files],
            sizes=[size for each in group for size in each.sizes],
        )
        for key, group in groups.items()
    ]
