"""The Vecchia factor and the small exact solve against dense matrices, and what ranks do together."""

import sys

import numpy as np
import plain
import pytest
from running import ROOT, launcher, run

from dustmpi.linalg.deflation import Deflation
from dustmpi.linalg.exact import ExactPosterior
from dustmpi.linalg.vecchia import NEIGHBOURS, earlier_neighbours, whitening_rows
from dustmpi.runtime.ranks import ALONE


def test_with_every_earlier_star_as_a_neighbour_the_preconditioner_is_the_inverse():
    random = np.random.default_rng(0)
    count = NEIGHBOURS + 1
    signals = (3 * random.normal(size=64) + 0.05 * random.normal(size=(count, 64))).astype(np.float32)
    noise = random.uniform(1e-4, 1e-2, count)
    sets = earlier_neighbours(random.normal(size=(count, 4)), ALONE)
    whitening = whitening_rows(sets, signals, noise).toarray()
    system = signals.astype(float) @ signals.T + np.diag(noise)
    assert whitening @ system @ whitening.T == pytest.approx(np.eye(count), abs=1e-3)


def test_deflation_moves_the_largest_eigenvalues_among_the_others():
    random = np.random.default_rng(0)
    axes = np.linalg.qr(random.normal(size=(80, 80)))[0]
    system = (axes * np.append(np.geomspace(200, 900, 10), random.uniform(1, 5, 70)) @ axes.T).astype(
        np.float32
    )
    deflation = Deflation(ALONE, random.normal(size=(80, 16)).astype(np.float32))
    deflation.improve(lambda block: system @ block, np.copy, 4)
    product = np.hstack([deflation.precondition(np.copy, block.copy()) for block in np.hsplit(system, 5)])
    eigenvalues = np.linalg.eigvals(product).real
    assert eigenvalues.min() > 0.9 and eigenvalues.max() < 5.1


def test_a_small_exact_solve_is_the_limit_of_the_papers_cells():
    catalog, points = plain.stars(plain.disk(12, radius=150)), plain.disk(5, seed=1, radius=150)
    attenuation, noise = catalog.extinction / plain.MAG, (catalog.extinction_error / plain.MAG) ** 2

    def exact(stars):
        return ExactPosterior(plain.PRIOR.kernel, catalog.xyz[stars], noise[stars], attenuation[stars])

    mean, covariance = plain.posterior(
        catalog, plain.PRIOR, lambda xyz: plain.sightline_cells(xyz, 1), points, np.eye(5)
    )
    whole = exact(slice(None))
    assert whole.mean(points)[0] == pytest.approx(mean, abs=0.01 * plain.PRIOR.std)
    assert whole.variance(points)[0] == pytest.approx(covariance.diagonal(), rel=0.01)
    others, star = exact(slice(1, None)), catalog.xyz[:1]
    residual, variance = whole.left_out()
    assert residual[0] == pytest.approx(attenuation[0] - others.mean(star)[1, 0], rel=1e-4)
    assert variance[0] == pytest.approx(noise[0] + others.variance(star)[1, 0], rel=1e-4)
    lost = others.variance(points) - whole.variance(points)
    assert whole.loss_without(np.arange(12) == 0, points) == pytest.approx(lost, rel=1e-4, abs=1e-14)


def test_three_ranks():
    assert run(*launcher(3), sys.executable, ROOT / "tests/linalg/on_ranks.py").stdout.count("equal") == 3
