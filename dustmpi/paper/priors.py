"""What the prior looks like before any data."""

from itertools import product

import numpy as np
from matplotlib.figure import Figure

from dustmpi.mocks import draws_along_line
from dustmpi.model import Prior
from dustmpi.paper.findings import Findings, name_prior
from dustmpi.plotting.style import LABELS, PAGE_WIDTH


def kernel_family() -> Findings:
    figure, table = Figure(figsize=(PAGE_WIDTH / 2, 2.6)), {}
    axes, t = figure.subplots(), np.linspace(0, 1.1, 441)
    for alpha in (0.5, 1, 1.5, 2):
        covariance = Prior(1, 1, alpha).covariance
        axes.plot(t, covariance(t), label=f"α = {alpha}")
        table[f"α = {alpha}"] = {f"c({at} λ) / θ": float(covariance(at)) for at in (0.2, 0.5)}
    axes.set(xlabel="separation / λ", ylabel="covariance / θ", xlim=(0, 1.1))
    axes.legend()
    return Findings(figure, table)


def prior_draws() -> Findings:
    figure, table = Figure(figsize=(PAGE_WIDTH, 3.8)), {}
    panels = figure.subplots(2, 3, sharex=True, sharey=True).flat
    for seed, (variance, length) in enumerate(product((1e-7, 1e-6), (500, 1000, 2000))):
        prior, axes = Prior(length, variance), panels[seed]
        distance, draws = draws_along_line(prior, 20, seed=seed)
        axes.plot(distance, draws[:2].T, linewidth=0.6)
        axes.set(title=name_prior(prior), xlabel="distance (pc)", ylabel=LABELS["mean"])
        axes.label_outer()
        table[name_prior(prior)] = {
            "mean square of 20 draws / θ": np.mean(draws**2) / variance,
            "share below 0": np.mean(draws < 0),
        }
    return Findings(figure, table)
