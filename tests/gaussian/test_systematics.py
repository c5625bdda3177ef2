"""Offsets, scales and floors in the Gaussian model, against dense solves and known truths."""

from dataclasses import replace

import numpy as np
import pytest
from faulty import clipped, too_high, with_second_survey
from scipy.stats import multivariate_normal

from dustmpi import DustError, Prior, fit, solve, validate
from dustmpi.mocks import make_mock
from dustmpi.model.line_integrals import attenuation_covariance
from dustmpi.units import MAG_PER_ATTENUATION

PRIOR = {"scale_length": 150, "variance": 1e-6, "prior_mean": 1e-3}
EXACT = {"solver": "direct", "cells": "continuous", "integrated": True}


@pytest.fixture(scope="module")
def mock():
    return make_mock("prior", stars=600, **PRIOR)


def dense(xyz):
    """The prior's mean and covariance of extinctions, in mag."""
    covariance = attenuation_covariance(Prior(150, 1e-6).kernel, xyz)
    return MAG_PER_ATTENUATION * 1e-3 * np.linalg.norm(xyz, axis=1), MAG_PER_ATTENUATION**2 * covariance


@pytest.mark.parametrize("method", [EXACT, {"solver": "iterative", "cell_size": 10, "integrated": True}])
def test_a_fitted_offset_gives_the_map_of_a_dense_solve_that_marginalises_it(mock, method):
    stars, points = too_high(mock), 0.8 * mock.catalog.xyz[:40]
    mean, covariance = dense(np.vstack([stars.xyz, points]))
    whole = covariance[:600, :600] + np.diag(stars.extinction_error**2) + 0.1**2
    gain = np.linalg.solve(whole, covariance[:600, 600:]).T
    std = np.sqrt(np.diag(covariance[600:, 600:] - gain @ covariance[:600, 600:]))
    dust = solve(stars, **PRIOR, offsets=["auto"], points=points, samples=100, **method)
    found, close = dust["points"], 0.01 if method is EXACT else 0.1
    assert (
        abs((found["extinction"][:] - mean[600:] - gain @ (stars.extinction - mean[:600])) / std).max()
        < 0.2  # the fit stops that near its peak
    )
    assert found["extinction_std"][:] == pytest.approx(std, rel=close)
    assert np.mean(found["extinction_samples"][:].std(axis=0) / std) == pytest.approx(1, abs=0.1)
    held = solve(stars, **PRIOR, offsets=[0.06], points=points, **method)
    assert np.median(std / held["points/extinction_std"][:]) > 1.1


def test_the_fit_is_the_maximum_of_a_dense_evidence_and_finds_the_truth(mock):
    stars = with_second_survey(mock, mock.catalog.row % 2 == 1)
    mean, covariance = dense(stars.xyz)

    def evidence(offsets, relative_scales, error_inflations):
        offset, scale, inflation = (
            np.take(each, stars.origin) for each in (offsets, relative_scales, error_inflations)
        )
        whole = covariance * np.outer(scale, scale) + np.diag((inflation * stars.extinction_error) ** 2)
        return multivariate_normal(scale * mean + offset, whole).logpdf(stars.extinction) + 600 * np.log(
            MAG_PER_ATTENUATION
        )

    found = fit(stars, **PRIOR, scatter=0, systematics=True)
    terms = {name: found.options[name] for name in ("offsets", "relative_scales", "error_inflations")}
    solved = solve(stars, **found.options, points=stars.xyz[:1], **EXACT).attrs["log_evidence"]
    assert [found.log_evidence, solved] == pytest.approx([evidence(**terms)] * 2, abs=0.05)
    for name, true in ("offsets", 0.08), ("relative_scales", 0.85), ("error_inflations", 2):
        assert abs(terms[name][1] - true) < 3 * found.errors[name][1]
        for sign in -1, 1:
            assert (
                evidence(**terms | {name: np.add(terms[name], [0, sign * found.errors[name][1]])})
                < found.log_evidence
            )


def test_upper_limits_undo_most_of_what_a_floor_does(caplog):
    thin = {"scale_length": 150, "variance": 1e-8, "prior_mean": 1e-4}
    mock = make_mock("prior", stars=600, **thin)
    clean, plain, limits = (
        solve(stars, **thin, points=mock.catalog.xyz[:50], **EXACT, **options)["points/extinction"][:]
        for stars, options in [(mock.catalog, {}), (clipped(mock), {}), (clipped(mock), {"floors": ["auto"]})]
    )
    assert abs(np.mean(limits - clean)) < 0.2 * np.mean(plain - clean)
    found = fit(clipped(mock), **thin, systematics=True)
    assert (
        found.options["floors"] == [0] and abs(found.options["offsets"][0]) < 3 * found.errors["offsets"][0]
    )
    checked = validate(clipped(mock), **thin, floors=["auto"])
    assert checked.z.std() == pytest.approx(1, abs=0.1) and abs(checked.z.mean()) < 0.1


def test_the_defaults_take_a_catalogue_at_its_word(mock):
    stars = with_second_survey(mock)
    assert fit(stars).options == fit(replace(stars, origin=None)).options


@pytest.mark.parametrize(
    ("options", "says"),
    [({"offsets": [0]}, "a value for each catalogue"), ({"relative_scales": [1, "fit"]}, "number or auto")],
)
def test_terms_that_do_not_match_the_catalogues_are_refused(mock, options, says):
    with pytest.raises(DustError, match=says):
        fit(with_second_survey(mock), **options)
