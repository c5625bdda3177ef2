"""What is to be computed: how fine the cells and how wide the padding must be for these very stars.

A pilot of small exact solves gives the posterior's σ at a few of the stars. Errors here are forecasts of the
rms distance from the exact posterior, in that σ, of the density or the extinction, whichever is worse.

A tenth of the variance that the cells miss is added to V, and to that of the extinction. The rest is a
smoothing that the solve undoes. So error bars stay honest where a limit on the cells binds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self, cast

import numpy as np

from dustmpi.domain.core import Core
from dustmpi.domain.partition import partition
from dustmpi.gaussian.cells.protocol import CellKind, DiscreteKind
from dustmpi.gaussian.model import GaussianModel
from dustmpi.gaussian.reference import Reference, stars_near
from dustmpi.linalg.exact import ExactPosterior
from dustmpi.model import Kernel, Measurements, Observations
from dustmpi.planning.survey import SAMPLED, fair_sample, surveyed
from dustmpi.runtime import Shared
from dustmpi.units import Array, distance_of

CELL_ERROR = 0.17  # σ: what cells may cost
SUBDOMAIN_ERROR = 0.025  # σ: what subdomains may cost
GOOD_ENOUGH = math.hypot(CELL_ERROR, SUBDOMAIN_ERROR)

# Most of the variance that cells miss is a smoothing, which the solve undoes. This share of it remains in
# the mean, against the exact posterior. benchmarks/accuracy.py checks it.
_SHARE_IN_MEAN = 0.053

_PROBES = 16
_PILOT_OPTIMISM = 4.0  # where stars beyond the kernel's support matter, merging hides most of what they add
_VAST = 8.0  # a padding of this many supports
_WIDENING = 1.6  # of the padding, in each step
_SAMPLE_PER_CORE = 40  # stars, at least
_PILOT_STARS = 400  # stars and pseudo-stars in the solve around each probe
_REFINEMENTS = 1, 1.5, 2, 3, 4, 6, 8, 12, 16  # of the usual cell size; voxels then lie alike among the nodes
# Cells are made finer than usual only within these limits, which a laptop's memory sets.
_MOST_ENTRIES = 3e8  # of G, unless a fan of rays spares storing it
_MOST_CELLS = 4e6
_MOST_BYTES = 4e8  # for a product with C_J


def usual_cell_size(cells: type[CellKind], kernel: Kernel, star_sample: Array) -> float:
    """A round size, in pc, that resolves both the kernel and a typical sightline."""
    size = min(kernel.finest_scale, float(np.median(distance_of(star_sample)))) / cells.cells_per_scale
    digit = 10.0 ** (math.floor(math.log10(size)) - 1)
    return float(f"{math.floor(size / digit + 1e-9) * digit:.2g}")


@dataclass(frozen=True, eq=False)
class Survey:
    count: int  # of all the stars
    sample: Observations  # as `surveyed` gives it
    probes: Array  # (P, 3) positions at which a pilot solve finds the posterior's σ
    near_probes: Observations  # the stars for that solve

    @classmethod
    def of(cls, model: GaussianModel, stars: Shared[Measurements]) -> Self:
        """Collective."""
        sample = model.observe(surveyed(stars))
        # Half of the probes lie short of their star, where it does not pin the extinction.
        probes = fair_sample(sample.xyz, SAMPLED)[:_PROBES]
        probes[1::2] *= 0.9
        return cls(len(stars), sample, probes, model.observe(stars_near(model.prior.kernel, stars, probes)))


@dataclass(frozen=True)
class Split:
    """Space cut into cores."""

    cores: list[Core]
    members: list[Array]  # for each core, the positions of its stars among a sample of them all
    thinning: float  # the stars for each one in that sample
    padding: float  # pc
    error: float


class ErrorForecast:
    """Forecasts errors for some stars, given a fair sample of their positions."""

    def __init__(self, kernel: Kernel, survey: Survey, star_sample: Array) -> None:
        self._kernel = kernel
        self._survey = survey
        self._probes = survey.probes
        self._sample = star_sample
        self._splits: dict[tuple[int, float], Split] = {}

    @cached_property
    def _reference(self) -> Reference:
        return Reference(self._kernel, self._survey.near_probes)

    @cached_property
    def _pilot(self) -> tuple[Array, float]:
        """The variance of the attenuation to each probe, and χ² per star if that is above 1."""
        solves = [self._reference.around(probe[None], _PILOT_STARS) for probe in self._probes]
        variance = [
            local.variance(probe[None], (True,)) for local, probe in zip(solves, self._probes, strict=True)
        ]
        return np.ravel(variance).clip(1e-300), max(float(np.median([local.misfit for local in solves])), 1.0)

    @cached_property
    def _far_sighted_pilot(self) -> list[ExactPosterior]:
        """What distant stars add is hidden by merging them, so subdomains are judged with more."""
        return [self._reference.around(probe[None], 2 * _PILOT_STARS) for probe in self._probes]

    def cells(self, kind: type[CellKind]) -> CellKind:
        """The largest cells that are accurate enough, or else the smallest that the limits allow."""
        usual = usual_cell_size(kind, self._kernel, self._sample)
        cells = kind(usual)
        for finer in (kind(usual / factor) for factor in _REFINEMENTS[1:]):
            if self.cell_error(cells) <= CELL_ERROR or not self._within_limits(cast(DiscreteKind, finer)):
                break
            cells = finer
        return cells

    def _within_limits(self, cells: DiscreteKind) -> bool:
        cost = cells.cost(self._kernel, self._sample, self._survey.count)
        return (
            (cost.entries <= _MOST_ENTRIES or cost.fan_points is not None)
            and cost.cells <= _MOST_CELLS
            and cost.convolution_bytes() <= _MOST_BYTES
        )

    def cell_error(self, cells: CellKind) -> float:
        """Data that the model fits badly drive the solve harder, and its errors with it."""
        missed = cells.missed_variance(self._kernel, distance_of(self._probes))
        if not missed.any():
            return 0.0
        variance, misfit = self._pilot
        return math.sqrt(_SHARE_IN_MEAN * misfit * np.mean(missed / variance))

    def split(self, count: int, most_stars: float) -> Split:
        """`count` cores, with the least padding that is accurate enough or that `most_stars` allows."""
        if (count, most_stars) not in self._splits:
            self._splits[count, most_stars] = self._widen(count, most_stars)
        return self._splits[count, most_stars]

    def _widen(self, count: int, most_stars: float) -> Split:
        sample = fair_sample(self._survey.sample.xyz, max(len(self._sample), _SAMPLE_PER_CORE * count))
        thinning = self._survey.count / len(sample)

        def padded(padding: float) -> Split:
            cores = partition(sample, count, padding)
            members = [sample[core.members(sample, padding, thinning)] for core in cores]
            error = self._subdomain_error(cores, members, padding)
            if padding > self._kernel.support:
                error *= _PILOT_OPTIMISM
            return Split(cores, members, thinning, padding, error)

        def suffices(split: Split) -> bool:
            # Where the padding is vast and holds most of the stars, leaving out the rest saves little, and
            # costs most at the few places that the probes miss.
            vast = split.padding > _VAST * self._kernel.support
            most = np.mean([len(members) for members in split.members]) > len(sample) / 2
            return split.error <= SUBDOMAIN_ERROR and not (vast and most)

        split = padded(self._kernel.support)
        while not suffices(split) and min(map(len, split.members)) < len(sample):
            wider = padded(_WIDENING * split.padding)
            if thinning * max(map(len, wider.members)) > most_stars:
                break
            split = wider
        return split

    def _subdomain_error(self, cores: Sequence[Core], members: Sequence[Array], padding: float) -> float:
        if len(cores) == 1:
            return 0.0
        losses = []
        for local, probe in zip(self._far_sighted_pilot, self._probes[:, None], strict=True):
            number = next(n for n, core in enumerate(cores) if core.distance_to(probe)[0] == 0)
            farthest = cores[number].distance_to(members[number]).max()
            taken = cores[number].takes(local.stars, padding, farthest)
            losses.append(local.loss_without(~taken, probe) / local.variance(probe).clip(1e-300))
        return math.sqrt(np.mean(losses, axis=0).max())
