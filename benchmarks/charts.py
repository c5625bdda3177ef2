"""Draw the charts of docs/benchmarks.md from results.toml. Run `python benchmarks/charts.py`."""

import tomllib
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import ScalarFormatter
from pictures import save

from dustmpi.mocks.survey import SHELLS
from dustmpi.plotting.style import figure_style

RESULTS = tomllib.loads(Path(__file__).with_name("results.toml").read_text("utf-8"))


def panels(count, height=2.8, **shared):
    figure = Figure(figsize=(9.6, height), layout="constrained")
    return figure, figure.subplots(1, count, **shared)


def accuracy():
    titles = {
        "density_error": "density error",
        "extinction_error": "extinction error (mag)",
        "cloud_coverage": "95 % interval holds: clouds (%)",
        "extinction_coverage": "95 % interval holds: extinction (%)",
    }
    figure, row = panels(4)
    middles = np.convolve(SHELLS, [0.5, 0.5], "valid")
    for axes, (name, title) in zip(row, titles.items(), strict=True):
        for survey in RESULTS["survey"]:
            axes.plot(middles, survey[name], "o-", label=f"{survey['stars']:,} stars")
        axes.set(title=title, xlabel="distance (pc)")
        if name.endswith("coverage"):
            axes.axhline(95, color="grey", linestyle=":")
            axes.set_ylim(70, 101)
        else:
            axes.set_ylim(bottom=0)
    row[1].legend()
    return figure


def cost():
    figure, row = panels(2)
    positive = {name: [survey[name] for survey in RESULTS["survey"]] for name in RESULTS["gaussian"]}
    models = {"positive: fit, map and errors": positive, "Gaussian: the mean": RESULTS["gaussian"]}
    for axes, name, unit in zip(row, ("seconds", "gigabytes"), ("s", "GB"), strict=True):
        for label, model in models.items():
            axes.loglog(model["stars"], model[name], "o-", label=label)
            for point in zip(model["stars"], model[name], strict=True):
                axes.annotate(f"{point[1]:g} {unit}", point, (0, 6), textcoords="offset points", ha="center")
        axes.set(xlabel="stars", ylabel=f"{name}, on 2 ranks")
        axes.yaxis.set_major_formatter(ScalarFormatter())
        axes.margins(0.08, 0.15)
    row[0].legend()
    return figure


def systematics():
    figure, row = panels(2, 2.3, sharey=True)
    faults, places = RESULTS["systematics"], np.arange(len(RESULTS["systematics"]))
    titles = {"extinction_error": "extinction error (mag)", "coverage": "95 % interval holds (%)"}
    for axes, (name, title) in zip(row, titles.items(), strict=True):
        for side, label in enumerate(("fitted", "--no-systematics")):
            values = [fault[name][side] for fault in faults.values()]
            axes.barh(places + 0.4 * side - 0.2, values, 0.38, label=label)
        axes.set_xlabel(title)
    row[0].set_yticks(places, list(faults))
    row[0].invert_yaxis()
    row[0].legend()
    return figure


def catalogues():
    figure, axes = panels(1, 1.9)
    gains, errors = np.transpose(list(RESULTS["catalogues"].values()))
    axes.errorbar(gains, list(RESULTS["catalogues"]), xerr=errors, fmt="o")
    axes.axvline(0, color="grey", linestyle=":")
    axes.set(xlabel="ln predictive density of a star: positive less Gaussian", ylim=(len(gains) - 0.5, -0.5))
    return figure


if __name__ == "__main__":
    with figure_style(), rc_context({"axes.formatter.limits": (-4, 5)}):
        for chart in accuracy, cost, systematics, catalogues:
            save(chart(), chart.__name__)
