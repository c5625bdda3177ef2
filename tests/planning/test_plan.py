"""The planner's choices, its counts against the real ones, and the dealing of subdomains to ranks."""

from dataclasses import replace
from functools import cache

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import cKDTree

from dustmpi import Catalog, DustError, Prior
from dustmpi.domain.targets import Points, Targets
from dustmpi.gaussian.accuracy import Survey
from dustmpi.gaussian.cells.convolution import Convolution
from dustmpi.gaussian.cells.kinds import CELL_KINDS
from dustmpi.gaussian.model import GaussianModel
from dustmpi.gaussian.options import GaussianMethod
from dustmpi.gaussian.pricing import Planner
from dustmpi.lattice.rays import Rays
from dustmpi.planning.outputs import OutputOptions
from dustmpi.planning.schedule import balance, make_schedule
from dustmpi.runtime.machine import Machine, Resources
from dustmpi.runtime.ranks import ALONE
from dustmpi.runtime.shared import Shared
from dustmpi.units import to_cartesian

KERNEL = plain.PRIOR.kernel
FIELDS = {
    "disk": plain.disk(5000),
    "oblique pencil": to_cartesian(
        *np.random.default_rng(0).uniform((44, 34, 100), (45, 35, 5000), (5000, 3)).T
    ),
}


@cache
def plan(stars, scale_length=150, error=0.05, **method):
    observed = Catalog(plain.disk(stars), np.zeros(stars), np.full(stars, plain.MAG * error))
    targets = Targets((Points(plain.disk(20_000, seed=1)),))
    model = GaussianModel(Prior(scale_length, 4e-6))
    survey = Survey.of(model, model.measurements(Shared.of(observed, ALONE)))
    return Planner(model.prior.kernel, survey, GaussianMethod(**method), OutputOptions()).plan(targets)


def schedule(plan, ranks, memory, per_node=None):
    machine = Machine(ranks, per_node or ranks, 1, memory, 1e12)
    return make_schedule(plan, range(len(plan.subdomains)), plan.largest, machine, Resources())


def test_a_small_catalogue_gets_an_exact_solve_and_a_large_one_the_iterative():
    assert str(plan(500)) == "direct solver, continuous sightlines, 1 subdomain"
    assert str(plan(500, cell_size=15)).startswith("direct solver, sightline cells of 15 pc")
    assert str(plan(300_000)).startswith("iterative solver, grid cells")


def test_cells_follow_the_errors_and_the_crowding_unless_given():
    noisy, usual, crowded = (
        plan(20_000, error=0.5, solver="iterative"),
        plan(20_000, solver="iterative"),
        plan(300_000),
    )
    assert 10 == noisy.cells.size > usual.cells.size > crowded.cells.size
    assert plan(300_000, cell_size=10).cells.size == 10


def test_a_slow_exact_solve_beats_a_quick_one_that_is_too_rough():
    assert plan(12_000, 2000, error=0.3).solver.name == "iterative"
    assert plan(12_000, 100, error=0.0005).solver.name == "direct"


def test_it_splits_only_where_padded_cores_are_small():
    assert len(plan(30_000, 40, solver="direct").subdomains) >= 4
    assert len(plan(2000, 20).subdomains) == 1  # it would pay, but the exact solve is quick
    assert len(plan(30_000, 2000, solver="direct").subdomains) == 1


@pytest.mark.parametrize("cells", ["sightline", "grid"])
@pytest.mark.parametrize("field", FIELDS)
def test_the_cost_of_a_sample_counts_the_whole(field, cells):
    xyz, kind = FIELDS[field], CELL_KINDS[cells](30)
    cost, real = kind.cost(KERNEL, xyz[:1000], len(xyz)), kind.sightlines(KERNEL, xyz)
    some = real.xyz[:: len(real.xyz) // 500]
    pairs = len(real.xyz) * cKDTree(real.xyz).query_ball_point(some, 150, return_length=True).mean()
    assert cost.entries == pytest.approx(real.matrix.nnz, rel=0.1)
    assert cost.cells == pytest.approx(len(real.xyz), rel=0.25)
    assert 0.6 < cost.pairs / pairs < 3  # too many is the safe side


def test_a_narrow_field_does_not_pay_for_its_bounding_box():
    nodes = Rays(FIELDS["oblique pencil"], 10).lattice.indices
    assert Convolution(KERNEL, 10, nodes, nodes).volume < np.prod(np.ptp(nodes, axis=0)) / 5


def test_a_k_that_no_node_holds_is_spread_and_then_refused():
    whole = plan(30_000, solver="direct", subdomains=1)  # K takes 7.2 GB

    def layout(*machine):
        (group,) = schedule(whole, *machine).groups
        return group.assignments[0].layout.name

    assert [layout(1, 9e9), layout(4, 3e9), layout(4, 3e9, 1)] == ["private", "shared", "scalapack"]
    with pytest.raises(DustError, match=r"needs about .* GB .* has 3.0 GB. Use --solver iterative"):
        layout(2, 3e9)


def test_g_is_traced_afresh_where_it_does_not_fit():
    roomy = schedule(plan(40_000, cell_size=5, solver="iterative"), 1, 1e10)
    tight = schedule(plan(40_000, cell_size=5, solver="iterative"), 1, 0.9 * roomy.memory)
    assert [found.groups[0].assignments[0].layout.name for found in (roomy, tight)] == ["stored", "traced"]
    assert tight.seconds > roomy.seconds


@given(st.integers(1, 12))
def test_each_rank_has_one_group_and_each_subdomain_too(ranks):
    groups = schedule(plan(3000, subdomains=5), ranks, 1e10).groups
    assert [rank for group in groups for rank in group.ranks] == list(range(ranks))
    assert sorted(task.subdomain for group in groups for task in group.assignments) == list(range(5))
    assert len(groups) == min(ranks, 5)


@given(st.lists(st.floats(0, 100), min_size=1), st.integers(1, 7))
def test_piles_differ_by_at_most_one_weight(weights, hands):
    piles = balance(weights, hands)
    loads = [sum(weights[index] for index in pile) for pile in piles]
    assert sorted(index for pile in piles for index in pile) == list(range(len(weights)))
    assert max(loads) - min(loads) <= max(weights) + 1e-6


def dense_plan(stars, subdomains):
    """Subdomains that each factor so many stars."""
    small = plan(500, solver="direct", subdomains=1)
    cost = replace(small.subdomains[0].cost, divided_bytes=8 * stars**2)
    return replace(small, subdomains=(replace(small.subdomains[0], cost=cost),) * subdomains)


def test_the_groups_on_a_node_divide_its_shared_memory():
    """Four K of 45 GB each fit the node's memory, but not its 128 GB of /dev/shm."""

    def layouts(shared_memory):
        machine = Machine(32, 32, 1, 8e9, shared_memory)
        groups = make_schedule(dense_plan(75_000, 4), range(4), 75_000, machine, Resources()).groups
        return [assignment.layout.name for group in groups for assignment in group.assignments]

    assert layouts(256e9) == ["shared"] * 4
    assert 45e9 * layouts(128e9).count("shared") < 128e9


def test_scalapack_is_not_given_more_than_it_can_index():
    def scheduled(ranks, factorization):
        machine = Machine(ranks, 1, 1, 64e9, 1e9)
        return make_schedule(
            dense_plan(200_000, 1), [0], 200_000, machine, Resources(factorization=factorization)
        )

    with pytest.raises(DustError, match=r"under 2³¹ entries.*at least 20 ranks"):
        scheduled(8, "scalapack")
    with pytest.raises(DustError, match="more ranks"):
        scheduled(8, "auto")
    assert scheduled(20, "auto").groups[0].assignments[0].layout.name == "scalapack"
