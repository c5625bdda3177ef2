"""Run the experiments, and save what each finds."""

import logging
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from dustmpi.catalog import Catalog
from dustmpi.errors import DustError
from dustmpi.paper import cloud, gaia_wedge, kepler_field, priors, wedges
from dustmpi.paper.findings import Findings
from dustmpi.plotting.style import figure_style, save_figure
from dustmpi.runtime.files import atomic, check_writable

log = logging.getLogger(__name__)

EXPERIMENTS: dict[str, Callable[..., Findings]] = {
    "kernel": priors.kernel_family,
    "draws": priors.prior_draws,
    "wedges": wedges.at_both_noise_levels,
    "mosaic": wedges.mosaic,
    "cloud": cloud.elongation,
    "gaia-wedge": gaia_wedge.samplings,
    "kepler": kepler_field.kepler_field,
}


def reproduce(
    folder: str | os.PathLike[str],
    *,
    kepler: Catalog | None = None,
    only: Sequence[str] = (),
    overwrite: bool = False,
) -> None:
    """Write NAME.png and NAME.txt for each experiment, or `only` some. The Kepler field needs its stars."""
    folder, runnable = Path(folder), EXPERIMENTS | {"kepler": partial(EXPERIMENTS["kepler"], kepler)}
    if kepler is None:
        del runnable["kepler"]
    names = list(dict.fromkeys(only or runnable))
    if not runnable.keys() >= set(names):
        raise DustError(f"--only takes {', '.join(EXPERIMENTS)}; and the last needs --kepler CATALOG.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise DustError(f"cannot make the folder {folder}: {error.strerror}. Choose another name.") from error
    for name in names:
        for path in (folder / f"{name}.txt", *folder.glob(f"{name}*.png")):
            check_writable(path, overwrite=overwrite)
    for number, name in enumerate(names, 1):
        log.info("%s (%d of %d)", name, number, len(names))
        with _without_progress(), figure_style():
            found = runnable[name]()
        for suffix, figure in {"": found.figure, **found.more_figures}.items():
            save_figure(figure, folder / f"{name}{suffix}.png", overwrite=overwrite)
        with atomic(folder / f"{name}.txt", overwrite=overwrite) as temporary:
            temporary.write_text(f"{found}\n", encoding="utf-8")
        log.info("%s\n", found)
    log.info("Wrote the figures and their numbers to %s.", folder)


@contextmanager
def _without_progress() -> Iterator[None]:
    """The reports of some thirty solves would bury the findings. Their warnings still show."""
    everything = logging.getLogger("dustmpi")
    before = everything.level
    everything.setLevel(max(before, logging.WARNING))
    try:
        yield
    finally:
        everything.setLevel(before)
