"""What a run says before it starts and after it ends."""

import logging
import math
from collections.abc import Mapping
from typing import Any

from dustmpi.domain.targets import Checks, Sky, Voxels
from dustmpi.maps import DustMap
from dustmpi.maps.accuracy import TOLERATED, cause_of_positive_error
from dustmpi.maps.caveats import input_warnings
from dustmpi.planning import Job
from dustmpi.planning.forecast import Forecast, Spent
from dustmpi.planning.schedule import Schedule
from dustmpi.runtime import Machine
from dustmpi.runtime.progress import counted, duration, size

log = logging.getLogger(__name__)

# Beyond these, a warning. Neighbours differ most at the edge of their overlap, where one has little weight,
# so the blended map is off by about a tenth of their disagreement.
_OVERLAP_RMS, _OVERLAP_WORST = 0.25, 2.0  # σ
_STD_ERROR = 0.1
_TOTAL_ERROR = 0.3  # σ

_CHUNK = 16  # positions along an axis; HDF5 stores whole chunks
_MOST_OVERLAP = 2.0  # the parts together, over the map
_VALUES_PER_STAR = 12  # in the skeleton and in the map
_FILE_OVERHEAD = 100e3  # bytes


def announce(job: Job, schedule: Schedule, machine: Machine, spent: Spent) -> None:
    log.info("\n".join(describe_plan(job, schedule, machine, spent)))
    warn_before_solving(job)


def describe_plan(job: Job, schedule: Schedule, machine: Machine, spent: Spent) -> list[str]:
    plan, forecast = job.plan, Forecast.of(job, schedule, machine, spent)
    outputs = [str(target) for target in job.targets if target.group != Checks.group]
    lines = [
        f"Model:  {job.model}",
        f"Output: {' and '.join(filter(None, [', '.join(outputs[:-1]), outputs[-1]]))}",
        f"Plan:   {plan}",
        f"Reason: {plan.reason}",
    ]
    if len(plan.subdomains) > 1:
        lines.append(
            f"Stars:  up to about {plan.largest:,} of the {len(job.stars):,} in a subdomain, "
            f"with a padding of {plan.padding:.3g} pc"
        )
    remarks = {assignment.layout.remark for group in schedule.groups for assignment in group.assignments}
    return [
        *lines,
        f"Ranks:  {machine.ranks} in {counted(len(schedule.groups), 'group')}, "
        f"{counted(machine.threads, 'thread')} each"
        + "".join(f"; {remark}" for remark in sorted(remarks) if remark),
        f"Cost:   about {duration(forecast.seconds)}, and {size(forecast.memory)} of memory per rank; "
        f"reading, any fit and the plan took {duration(spent.seconds)} of that",
    ]


def warn_before_solving(job: Job) -> None:
    scale_length, grid = job.model.prior.kernel.finest_scale, job.targets.find(Voxels)
    has_levels = job.plan.cell_record["cells"] == "nested"
    if (cell_size := job.plan.cell_record["cell_size"]) > scale_length / 3 and not has_levels:
        log.warning("cells of %g pc are too coarse for λ = %.4g pc; λ/10 is safe.", cell_size, scale_length)
    if (
        grid
        and job.contents.voxel is None
        and not (has_levels or job.targets.find(Sky))
        and grid.voxel > scale_length / 2
    ):
        log.warning(
            "voxels of %g pc miss structure on the scale λ = %.4g pc. Choose --voxel and --bounds, or "
            "cut distant stars with --distance-range.",
            grid.voxel,
            scale_length,
        )
    for warning in job.warnings():
        log.warning("%s", warning)


def disk_bytes(job: Job) -> float:
    """At the peak: the map, its parts, and the checkpoints of the subdomains under way."""
    contents, count = job.contents, len(job.plan.subdomains)
    values = 0
    for target in job.targets:
        quantities = 1 + (contents.integrated or target.integrated)
        stored = math.prod(n if n <= _CHUNK else _CHUNK * math.ceil(n / _CHUNK) for n in target.shape)
        values += stored * (
            1 + quantities * (2 - contents.mean_only + contents.samples) + target.further_values // 2
        )
    in_parts = values * min(_MOST_OVERLAP, math.sqrt(count))
    # Saved predictions are removed with their subdomain, so they never take more room than the map will.
    solutions = (
        0 if job.plan.solver.exact else len(job.stars) * (2 + contents.samples) * min(_MOST_OVERLAP, count)
    )
    rest = _VALUES_PER_STAR * len(job.stars) + job.extra_disk_values()
    return 8 * (values + in_parts + solutions + rest) + _FILE_OVERHEAD


def summarise(dust: DustMap) -> None:
    attributes = dust.attrs
    get = attributes.get
    log.info("Wrote %s", dust.path)
    if "log_evidence" in attributes:
        log.info("  ln evidence %.6f", get("log_evidence"))
    if "iterations" in attributes:
        iterations = counted(attributes["iterations"], "iteration")
        log.info("  %s; the solver converged to %.2g σ", iterations, get("mean_error"))
    if "std_error" in attributes:
        errors = 100 * attributes["std_error"], 100 * attributes["std_error_max"]
        log.info(
            "  standard deviations are estimated: spot checks are %.1f %% off, and %.0f %% at worst", *errors
        )
        if attributes["std_error"] > _STD_ERROR:
            log.warning(
                "the standard deviations are rough. Use a smaller --cell-size, --samples or --solver direct."
            )
    if "informed_fraction" in attributes:
        shares = 100 * attributes["informed_fraction"], 100 * attributes["negative_fraction"]
        log.info(
            "  the density is informed in %.0f %% of the map; %.2f %% is below zero by over 2 σ", *shares
        )
    for number, spectrum in enumerate(get("spectrum", {}).get("subdomains", [])):
        numbers = number, spectrum["condition_number"], spectrum["constrained_modes"]
        log.info(
            "  subdomain %d: condition number at most %.3g; the data constrain about %.0f modes", *numbers
        )
    _summarise_overlaps(attributes)
    _summarise_total_error(attributes)
    for warning in dust.warnings:
        if warning not in input_warnings(dust.attrs):
            log.warning("%s", warning)


def _summarise_overlaps(attributes: Mapping[str, Any]) -> None:
    unit = "σ" if "informed_fraction" in attributes else "prior σ"
    large = False
    for suffix, quantity in ("", "density"), ("_extinction", "extinction"):
        if f"overlap_rms{suffix}" in attributes:
            rms, worst = attributes[f"overlap_rms{suffix}"], attributes[f"overlap_max{suffix}"]
            text = "  subdomains disagree in their overlaps by %.3f %s rms, and %.2f at worst (%s)"
            log.info(text, rms, unit, worst, quantity)
            large |= rms > _OVERLAP_RMS or worst > _OVERLAP_WORST
    if large:
        log.warning(
            "that disagreement is large. Use fewer --subdomains, or check with 'dustmpi validate' that "
            "the prior and the errors suit the data."
        )


def _summarise_total_error(attributes: Mapping[str, Any]) -> None:
    if "total_error_note" in attributes:
        log.info("  total error: %s", attributes["total_error_note"])
    if "total_error" not in attributes:
        return
    errors = attributes["total_error"], attributes["total_error_extinction"]
    if attributes.get("density_model") == "lognormal":
        log.info("  numerical error, against finer solves: density %.2g σ, extinction %.2g σ", *errors)
        if max(errors) > TOLERATED:
            log.warning("that error is large: %s", cause_of_positive_error(attributes))
        return
    log.info("  total error, against the exact posterior: density %.2g σ, extinction %.2g σ", *errors)
    if max(errors) <= _TOTAL_ERROR:
        return
    cures = []
    if attributes["cell_size"]:
        cures.append(f"a --cell-size below {attributes['cell_size']:.3g}")
    if attributes["subdomains"] > 1:
        cures.append("fewer --subdomains")
    if attributes.get("mean_error", 0) > _TOTAL_ERROR / 3:
        cures.append("a smaller --tolerance")
    log.warning(
        "the map is about %.2g σ from the exact posterior. Use %s; or, for up to about 30,000 stars, the "
        "exact --solver direct --cells continuous --subdomains 1. If the catalogue's errors are too small "
        "for the model, a --scatter or a fitted prior helps too.",
        max(errors),
        " or ".join(cures),
    )


def summarise_time(timings: Mapping[str, float], total: float) -> None:
    stages = [f"{name} {duration(seconds)}" for name, seconds in timings.items() if seconds >= 0.05]
    log.info("Time: %s%s", duration(total), f" ({', '.join(stages)})" if stages else "")
