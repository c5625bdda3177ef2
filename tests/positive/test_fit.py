"""The positive fit: its gradient, a known prior, what it says at its bounds, and the files that save it."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal
from small_skies import SmallSky

from dustmpi import Catalog, DustMap, fit
from dustmpi.cli.main import main
from dustmpi.lattice.keys import keys_of
from dustmpi.lattice.nested import NestedLattice
from dustmpi.linalg.sorting import sort_stars
from dustmpi.mocks.cube import Cube
from dustmpi.model.likelihood import Likelihood
from dustmpi.model.lognormal import LognormalPrior
from dustmpi.positive import stages
from dustmpi.positive.covariance import MultiscaleCovariance
from dustmpi.positive.evidence import variance_derivatives
from dustmpi.positive.linearised import BLOCK
from dustmpi.positive.model import PositiveModel
from dustmpi.positive.prior import LatticePrior
from dustmpi.positive.refinement import first_nodes
from dustmpi.positive.stage import Stage
from dustmpi.runtime.petsc import PetscScope
from dustmpi.runtime.ranks import ALONE
from dustmpi.runtime.shared import Shared
from dustmpi.units import MAG_PER_ATTENUATION

pytest.importorskip("petsc4py")

SKY = SmallSky("pole", "thick", clouds=3, error=0.05, seed=9)


def test_the_gradient_is_that_of_a_dense_evidence():
    """With as many stars as samples, the samples can be chosen to make the trace exact."""
    random = np.random.default_rng(0)
    catalog = Catalog(random.uniform(-150, 150, (BLOCK, 3)), random.uniform(0.1, 0.5, BLOCK), [0.03] * BLOCK)
    prior = LognormalPrior((80, 120), (0.4, 0.9), 1e-3, 150, subgrid_variance=0.5)
    model = PositiveModel(prior, Likelihood(scatter=0.04), cell_size=20.0)
    stars = sort_stars(prior.kernel, model.measurements(Shared.of(catalog, ALONE)))
    with Stage(model, stars, first_nodes(model.lattice_prior, stars.own), {}, lambda _: 1e-9, 100) as stage:
        stage.linearise()
        xyz = stage.lattice.xyz
        response = stage.system.response(np.eye(len(xyz))).astype(float)
        parts = [response @ one.covariance(cdist(xyz, xyz)) @ response.T for one in prior.kernels]
        parts += [np.diag(stage.prediction.subgrid), stage.noise.scatter * np.eye(BLOCK)]
        measured = stage.stars.own.extinction / MAG_PER_ATTENUATION

        def covariance(log_changes):
            return np.eye(BLOCK) * (0.03 / MAG_PER_ATTENUATION) ** 2 + np.tensordot(
                np.exp(log_changes), parts, 1
            )

        def evidence(log_changes):
            return multivariate_normal(cov=covariance(log_changes)).logpdf(measured)

        inverse = np.linalg.inv(covariance(np.zeros(4)))
        stage.weights = inverse @ measured[:, None]
        stage.nodes.node_weights = stage.system.node_weights(stage.weights)
        stage.sample_weights[:, 0] = np.sqrt(BLOCK) * np.linalg.cholesky(inverse)
        gradient, _ = variance_derivatives(stage)
    differences = [(evidence(step) - evidence(-step)) / 2e-4 for step in 1e-4 * np.eye(4)]
    assert gradient == pytest.approx(differences, rel=1e-3)


@pytest.mark.parametrize("variances", [(0.15, 0.8), (0.6, 0.25)])
def test_a_known_prior_is_recovered(variances):
    """Drawn on the model's lattices. In a continuous sky, the finest scale takes up what those miss."""
    scales, median, height, scatter = (50, 150), 1.5e-3, 100, 0.02
    shape, sun = (53, 53, 31), np.array([26.0, 26, 15])
    indices = np.indices(shape).reshape(3, -1).T - sun.astype(int)
    lattice, xyz = NestedLattice.around(10.0, [keys := keys_of(*indices.T)]), 10.0 * indices
    prior = LatticePrior(LognormalPrior(scales, variances, median, height), cell_size=10.0)
    with PetscScope(ALONE) as scope:
        draws = MultiscaleCovariance(scope, prior, lattice).draws(0, range(BLOCK))
    log = draws[lattice.levels[0].numbers(keys), 0]
    density = median * np.exp(log - abs(xyz[:, 2]) / height)
    cube = Cube(density.reshape(shape).astype(np.float32), np.eye(3) / 10, sun, 0.0)
    random = np.random.default_rng(0)
    stars = random.uniform([-240, -240, -130], [240, 240, 130], (6000, 3))
    extinction = MAG_PER_ATTENUATION * cube.attenuation(stars) + random.normal(
        0, np.hypot(0.02, scatter), 6000
    )
    found = fit(
        Catalog(stars, extinction, [0.02] * 6000),
        positive=True,
        scales=scales,
        cell_size=10,
        threads=1,
        systematics=False,
    )
    assert found.options["log_variances"] == pytest.approx(variances, rel=0.3)
    assert found.options["median_density"] == pytest.approx(median, rel=0.3)
    assert found.options["scale_height"] == pytest.approx(height, rel=0.3)
    assert found.options["scatter"] == pytest.approx(scatter, rel=0.1)
    assert not found.warnings


@pytest.fixture
def say(tmp_path, monkeypatch, capsys):
    """Run a command beside stars.fits, which has a thick cloud in thin dust, and give all that it said."""
    monkeypatch.chdir(tmp_path)
    SKY.mock().catalog.write("stars.fits")

    def run(command, status=0):
        capsys.readouterr()
        assert main(command.split()) == status
        return "".join(capsys.readouterr())

    return run


def test_a_bound_is_said_once_by_each_command_and_by_what_inherits_the_fit(say):
    replace(SKY, seed=8).mock().catalog.write("stars.fits", overwrite=True)
    commands = [
        "solve stars.fits --positive --cell-size 40 -o map.h5",
        "info map.h5",
        "query map.h5 stars.fits -o out.csv",
        "solve stars.fits --config map.h5 --voxel 200 -o again.h5",
        "info again.h5",
    ]
    for command in commands:
        said = " ".join(say(command).split())
        assert len(re.findall(r"ended at its upper bound, 3, .*? --log-variances", said)) == 1, command


def test_a_fit_that_does_not_converge_is_stored_as_such(say, monkeypatch):
    monkeypatch.setattr(stages, "MOST_STAGES", 1)
    assert say("solve stars.fits --positive --cell-size 40 -o map.h5").count("had not converged") == 1
    assert "had not converged" in DustMap.open("map.h5").warnings[0]


def test_a_saved_fit_and_a_map_give_the_map_of_their_own_run(say):
    say("solve stars.fits --positive --cell-size 45 -o own.h5")
    say("fit stars.fits --positive --cell-size 45 -o fit.toml")
    own, xyz = DustMap.open("own.h5"), 0.9 * Catalog.read("stars.fits").xyz
    for config in ("fit.toml", "own.h5"):
        assert "Fitting" not in say(f"solve stars.fits --config {config} -o {config}.h5")
        other = DustMap.open(f"{config}.h5")
        assert other.attrs["cell_size"] == 45
        gaps = other.query_xyz(xyz, integrated=True) - own.query_xyz(xyz, integrated=True)
        assert np.sqrt(np.mean((gaps / own.query_xyz(xyz, "std", integrated=True)) ** 2)) < 0.2
    assert "fitted on a lattice of 45 pc" in say("plan stars.fits --config fit.toml --cell-size 30")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--cell-size 0.5 --memory 1", "needs about .* Use a larger --cell-size"),
        ("--outlier-width 1e200", "--outlier-width must be at most"),
        ("--scales 150 450 --log-variances 30 30 --cell-size 40", "--log-variances"),
        ("--config stars.fits", "is not TOML"),
    ],
)
def test_settings_that_cannot_work_are_named_in_a_line(flags, cause, say):
    said = say(f"solve stars.fits --positive -o map.h5 {flags}", status=2).splitlines()
    assert re.search(cause, said[-1]) and len(said) < 30
