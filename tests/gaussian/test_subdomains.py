"""Stitched subdomains against the global solve."""

import logging

import numpy as np
import plain
import pytest

from dustmpi import solve

METHOD = {"cells": "sightline", "solver": "direct", "cell_size": 40}
STEP = plain.PRIOR.scale_length / 500
LINE = np.arange(-480, 480, STEP)[:, None] * np.array([0.8, 0.58, 0.15]) + np.array([0, 20, 0])


@pytest.mark.parametrize(("hole", "even_dust", "subdomains"), [(0, 0, 8), (300, 1e-3, 11)])
def test_stitching_is_accurate_and_has_no_seams(hole, even_dust, subdomains):
    catalog = plain.stars(plain.disk(5000, hole=hole), even_dust=even_dust)
    points = np.vstack([LINE, plain.disk(800, seed=1), plain.disk(200, seed=2, radius=100)])
    whole = plain.fields(solve(catalog, plain.PRIOR, points=points, subdomains=1, samples=1, **METHOD))
    dust = solve(catalog, plain.PRIOR, points=points, subdomains=subdomains, samples=1, **METHOD)
    stitched = plain.fields(dust)
    assert dust.attrs["subdomains"] == subdomains and "log_evidence" not in dust.attrs
    assert dust["cores/stars"][:].max() < 0.85 * len(catalog)
    assert (
        len(
            {
                tuple(np.all((dust["cores/lower"][:] < x) & (x <= dust["cores/upper"][:]), axis=1))
                for x in LINE[::20]
            }
        )
        > 2
    )

    for name in ("mean", "samples"):
        difference = ((stitched[name] - whole[name]) / whole["std"]).ravel()
        assert plain.rms(difference[len(LINE) :]) < 0.03 and np.abs(difference).max() < 0.3
        assert np.abs(np.diff(difference[: len(LINE)])).max() < 0.005
    assert np.abs(stitched["std"] / whole["std"] - 1).max() < 0.05
    assert 0 < dust.attrs["overlap_rms"] < 0.25


def test_a_large_disagreement_is_a_warning(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("dustmpi"), "propagate", True)
    catalog = plain.stars(plain.disk(1500), even_dust=0.2)  # a hundred times what the prior allows
    dust = solve(catalog, plain.PRIOR, points=plain.disk(300, seed=1), subdomains=8, **METHOD)
    assert dust.attrs["overlap_rms"] > 0.25 and "disagreement is large" in caplog.text
