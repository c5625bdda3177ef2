"""What a run says before it starts and after it ends."""

import logging
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from dustmpi.domain.targets import Grid
from dustmpi.planning.accuracy import too_coarse
from dustmpi.planning.job import Job
from dustmpi.planning.schedule import Schedule
from dustmpi.runtime.machine import Machine
from dustmpi.runtime.progress import counted, duration, size

log = logging.getLogger(__name__)

# Beyond these, a warning. Neighbours differ most at the edge of their overlap, where one has little weight,
# so the blended map is off by about a tenth of their disagreement.
_OVERLAP_RMS, _OVERLAP_WORST = 0.25, 2.0  # σ
_STD_ERROR = 0.1


def announce(job: Job, schedule: Schedule, machine: Machine) -> None:
    log.info("\n".join(describe_plan(job, schedule, machine)))
    warn_of_coarseness(job)


def describe_plan(job: Job, schedule: Schedule, machine: Machine) -> list[str]:
    model, prior, plan = job.model, job.model.prior, job.plan
    lines = [
        f"Model:  λ = {prior.scale_length:.4g} pc, θ = {prior.variance:.3g}, α = {prior.alpha:.3g}, "
        f"μ = {prior.mean:.3g}, scatter {model.scatter:.3g} mag"
        + (", with distance errors" if model.distance_errors else ""),
        f"Output: {' and '.join(map(str, job.targets))}",
        f"Plan:   {plan}",
        f"Reason: {plan.reason}",
    ]
    if len(plan.subdomains) > 1:
        lines.append(f"Stars:  up to about {plan.largest:,} of the {len(job.stars):,} in a subdomain")
    remarks = {assignment.layout.remark for group in schedule.groups for assignment in group.assignments}
    return [
        *lines,
        f"Ranks:  {machine.ranks} in {counted(len(schedule.groups), 'group')}, "
        f"{counted(machine.threads, 'thread')} each"
        + "".join(f"; {remark}" for remark in sorted(remarks) if remark),
        f"Cost:   about {duration(schedule.seconds)}, and {size(schedule.memory)} of memory per rank",
    ]


def warn_of_coarseness(job: Job) -> None:
    kernel, grid = job.model.prior.kernel, job.targets.find(Grid)
    scale_length = kernel.finest_scale
    if too_coarse(job.plan.cells, kernel):
        log.warning(
            "cells of %g pc are too coarse for λ = %.4g pc; λ/10 is safe.", job.plan.cells.size, scale_length
        )
    if grid and job.contents.voxel is None and grid.voxel > scale_length / 2:
        log.warning(
            "voxels of %g pc miss structure on the scale λ = %.4g pc. Choose --voxel and --bounds, or "
            "cut distant stars with --distance-range.",
            grid.voxel,
            scale_length,
        )


def disk_bytes(job: Job) -> float:
    """For the map and its parts together."""
    values = len(job.targets) * (job.contents.values_per_point + 1)
    overlap = 1.0 if len(job.plan.subdomains) == 1 else min(2.0, math.sqrt(len(job.plan.subdomains)))
    return 8 * (values * (1 + overlap) + 12 * len(job.stars)) + 50e3


def summarise(output: Path, attributes: Mapping[str, Any]) -> None:
    get = attributes.get
    log.info("Wrote %s", output)
    if "log_evidence" in attributes:
        log.info("  ln evidence %.6f", get("log_evidence"))
    if "iterations" in attributes:
        log.info(
            "  %s; the mean is within about %.2g σ",
            counted(attributes["iterations"], "iteration"),
            get("mean_error"),
        )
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
        log.info("  the data inform %.0f %% of the map; %.2f %% is below zero by over 2 σ", *shares)
    for number, spectrum in enumerate(get("spectrum", {}).get("subdomains", [])):
        numbers = number, spectrum["condition_number"], spectrum["constrained_modes"]
        log.info(
            "  subdomain %d: condition number at most %.3g; the data constrain about %.0f modes", *numbers
        )
    if "overlap_rms" in attributes:
        unit = "σ" if "informed_fraction" in attributes else "prior σ"
        rms, worst = attributes["overlap_rms"], attributes["overlap_max"]
        log.info(
            "  subdomains disagree in their overlaps by %.3f %s rms, and %.2f at worst", rms, unit, worst
        )
        if rms > _OVERLAP_RMS or worst > _OVERLAP_WORST:
            log.warning(
                "that disagreement is large. Use fewer --subdomains, or check with 'dustmpi validate' that "
                "the prior and the errors suit the data."
            )


def summarise_time(timings: Mapping[str, float], total: float) -> None:
    stages = [f"{name} {duration(seconds)}" for name, seconds in timings.items() if seconds >= 0.05]
    log.info("Time: %s%s", duration(total), f" ({', '.join(stages)})" if stages else "")
