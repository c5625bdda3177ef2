"""What the Python calls `fit`, `validate` and `bayes_factors` do before and around their work."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from dustmpi.catalog import Catalog
from dustmpi.catalog.stars import AnyCatalog, require_stars
from dustmpi.model import Prior
from dustmpi.models import Modelling, with_prior
from dustmpi.options import Options, refuse_unknown
from dustmpi.runtime import Checkpoints, Machine, Resources, Shared, Team
from dustmpi.runtime.compiled import using_threads


@contextmanager
def called_with(
    catalog: AnyCatalog,
    options: Mapping[str, Any],
    groups: Sequence[type[Options]],
    comm: Any,
    prior: Prior | None = None,
) -> Iterator[tuple[Shared[Catalog], Modelling]]:
    """Check the arguments, share out the cores, and make the ranks fail together. Collective."""
    team = Team(comm)
    with team.failing_together():
        require_stars(catalog)
        refuse_unknown(options, ["threads", "memory", *(name for group in groups for name in group.names())])
        machine = Machine.survey(team, Resources.pick(options))
        with using_threads(machine.threads):
            modelling = Modelling.pick(with_prior(dict(options), prior), machine, Checkpoints(team))
            yield Shared.of(catalog, team), modelling
