"""From a model of either kind to its job."""

from typing import Any

from dustmpi.catalog.stars import AnyCatalog
from dustmpi.model.lognormal import PositiveModel
from dustmpi.model.observations import Model
from dustmpi.model.options import AnyModel
from dustmpi.planning.job import Job
from dustmpi.planning.options import Method
from dustmpi.planning.outputs import OutputOptions
from dustmpi.positive.planning import PositiveJob
from dustmpi.positive.state import Start
from dustmpi.runtime.ranks import Team
from dustmpi.units import Array

_JOBS: dict[type, Any] = {Model: Job, PositiveModel: PositiveJob}  # a new kind of model is registered here


def prepare_job(
    catalog: AnyCatalog,
    model: AnyModel,
    points: Array | None,
    method: Method,
    contents: OutputOptions,
    team: Team,
    start: Start | None = None,
) -> Job:
    """Plan a solve, which may `start` where a fit left off. Collective."""
    job = _JOBS[type(model)].prepare(catalog, model, points, method, contents, team)
    return job if start is None else job.starting_from(start)
