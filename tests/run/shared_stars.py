"""Shared tables, their sort and their checkpoints, against what one rank does with the whole.

`test_shared.py` runs this under mpirun.
"""

import sys
from pathlib import Path

import numpy as np

from dustmpi import Catalog, Prior
from dustmpi.domain.core import Core
from dustmpi.domain.targets import Sky, Targets, extent
from dustmpi.gaussian import reference
from dustmpi.gaussian.accuracy import Survey
from dustmpi.gaussian.model import GaussianModel
from dustmpi.linalg import sorting
from dustmpi.linalg.similarity import similarity_space
from dustmpi.maps import healpix
from dustmpi.model.kernel import Kernel
from dustmpi.model.observations import Measurements
from dustmpi.planning import survey
from dustmpi.run import record
from dustmpi.runtime.checkpoints import OWN_ROWS, Checkpoints
from dustmpi.runtime.ranks import ALONE, launched
from dustmpi.runtime.shared import Shared

sorting._LARGEST_PARCEL = 100
survey.MOST_SURVEYED = 300
reference._MOST_STARS = 200
record._HASHED_AT_ONCE = 64
team, random, kernel, count = launched(), np.random.default_rng(0), Kernel(150.0, 4e-6), 3001
xyz = random.uniform(-400, 400, (count, 3))
xyz[::5] = xyz[1]  # ties at the medians
stars = Measurements(xyz, random.normal(size=count), np.ones(count), None, np.arange(count))
mine = [slice(0, 2000), slice(2000, 2000), slice(2000, count)][team.rank]
shared, alone = Shared.joining(stars.select(mine), team), Shared.of(stars, ALONE)


def same(first, second):
    np.testing.assert_equal(vars(first), vars(second))


def tables():
    same(shared.whole(), stars)
    same(shared.select(team.local_slice(count)), stars.select(team.local_slice(count)))
    same(shared.take(np.array([2500, 3, 2500, 1999])), stars.select(np.array([2500, 3, 2500, 1999])))
    same(shared.sample(300), alone.sample(300))
    assert abs(len(shared.sample(300)) - 300) < 5
    values = np.abs(stars.extinction)
    assert team.smallest(values[mine], 17) == np.sort(values)[16]
    assert team.smallest(values[mine], count + 1) == np.inf
    numbers = np.random.default_rng(team.rank).integers(0, count, (40, 3))
    np.testing.assert_equal(shared.values_at(numbers, values[mine]), values[numbers])
    counts = np.bincount(team.concatenate(numbers.ravel()), minlength=count)
    np.testing.assert_equal(shared.add_up(numbers.ravel(), np.ones(numbers.size)), counts[mine])


def sort():
    ordered = sorting.sort_stars(kernel, shared)
    assert len(ordered.own) < 0.4 * count
    same(ordered.whole(), sorting.sort_stars(kernel, alone).own)
    order = ordered.whole().row
    assert sorted(order) == list(range(count))
    same(ordered.whole(), stars.select(order))
    waiting = [similarity_space(kernel, xyz[order])]
    while waiting:
        if len(run := waiting.pop()) > 2:
            lower, upper = np.split(run, [len(run) // 2])
            assert (lower.max(axis=0) <= upper.min(axis=0) + 1e-6).any()
            waiting += [lower, upper]


def plans():
    found, expected = (Survey.of(GaussianModel(Prior(150, 4e-6)), each) for each in (shared, alone))
    same(found.sample, expected.sample)
    same(found.near_probes, expected.near_probes)
    assert len(found.sample) < 320
    np.testing.assert_equal(extent(found.sample.xyz, None), extent(xyz, None))
    (sky,) = survey.covering_all(Targets((Sky(32, np.array([5]), np.ones(1)),)), shared)
    np.testing.assert_equal(sky.pixels, np.union1d(healpix.bilinear_stencil(32, xyz)[0], [5]))
    core = Core().halves(0, -20.0)[1].halves(0, 20.0)[0]
    members = team.concatenate(mine.start + core.members(xyz[mine], 30, thinning=9, team=team))
    np.testing.assert_equal(members, core.members(xyz, 30, thinning=9))
    catalog = Catalog(xyz, stars.extinction, stars.extinction_error)
    digest = record.describe_request(Shared.joining(catalog.select(mine), team), None)
    assert digest == record.describe_request(catalog, None)
    catalog.extinction[-1] += 1
    assert digest != record.describe_request(catalog, None)


def checkpoints(folder):
    saving, even = Checkpoints(team, folder), team.local_slice(count)
    for step in 1, 2:
        saving.save("solve", {OWN_ROWS: step * xyz[mine], "step": step})
    np.testing.assert_equal(saving.load("solve", len(xyz[even])), {OWN_ROWS: 2 * xyz[even], "step": 2})
    np.testing.assert_equal(Checkpoints(ALONE, folder).load("solve", count)[OWN_ROWS], 2 * xyz)
    np.testing.assert_equal(saving.load("solve")[OWN_ROWS], 2 * xyz[even])
    pieces = sorted(folder.glob("solve.*.npz"), key=lambda path: path.stat().st_size)
    assert len(pieces) == team.size
    team.barrier()
    team.on_root(lambda: pieces[1].write_bytes(b"damaged"))
    assert saving.load("solve", len(xyz[even])) is None


with team.failing_together():
    tables()
    sort()
    plans()
    checkpoints(Path(sys.argv[1]))
print("equal")
