"""Does a round cloud come back round, or drawn out along the sightlines?"""

from itertools import product

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.optimize import least_squares

from dustmpi.catalog import Catalog
from dustmpi.gaussian.model import GaussianModel
from dustmpi.mocks import make_mock
from dustmpi.model import Prior
from dustmpi.paper.findings import Findings
from dustmpi.pipeline import solve
from dustmpi.plotting.style import PAGE_WIDTH, SIGNED
from dustmpi.units import Array, distance_of, to_cartesian, to_galactic

_PRIOR = Prior(scale_length=250, variance=5e-7)
_PIXEL, _STEP = 2.0, 10.0  # degrees, pc
_ANGLES, _DISTANCE = _PIXEL * np.arange(-8, 9), np.arange(_STEP / 2, 1000, _STEP)
POINTS = to_cartesian(_ANGLES[:, None, None], _ANGLES[:, None], _DISTANCE)  # [l, b, distance]


def elongation(stars: int = 4000) -> Findings:
    """One prior and one set of stars, with and without the covariance between sightlines."""
    mock = make_mock("cloud", stars=stars)
    with solve(mock.catalog, _PRIOR, points=POINTS, cells="continuous", mean_only=True) as dust:
        together = dust["points/mean"][:].reshape(POINTS.shape[:-1])
    by_pixel, by_star = sightlines_apart(mock.catalog)
    maps = {
        "truth": mock.truth.density(POINTS),
        "all sightlines together": together,
        f"each {_PIXEL:g}° pixel alone": by_pixel,
        "each star alone": by_star,
    }
    figure, table = Figure(figsize=(PAGE_WIDTH, 3.9)), {name: shape_of(each) for name, each in maps.items()}
    in_plane = len(_ANGLES) // 2
    x, y, _ = POINTS[:, in_plane].transpose(2, 0, 1)
    for axes, (name, density) in zip(figure.subplots(2, 2).flat, maps.items(), strict=True):
        cut = density[:, in_plane] / density[:, in_plane].max()
        image = axes.pcolormesh(x, y, cut, cmap=SIGNED, norm=Normalize(-1, 1), shading="gouraud")
        title = f"{name}: elongation {table[name]['elongation']:.2f}"
        axes.set(title=title, xlabel="x (pc)", ylabel="y (pc)", aspect=1)
        axes.label_outer()
    figure.colorbar(image, ax=figure.axes, label="density / its peak", shrink=0.7)
    return Findings(figure, table)


def sightlines_apart(catalog: Catalog) -> Array:
    """Two maps in which no pixel of the sky knows of another.

    In the first, a pixel's stars share one sightline. In the second each has its own, and they are averaged.
    """
    stars, (l, b, _) = GaussianModel(_PRIOR).observe(catalog), to_galactic(catalog.xyz)
    covariance = _PRIOR.covariance(abs(_DISTANCE[:, None] - _DISTANCE))
    lengths = (distance_of(stars.xyz)[:, None] - _DISTANCE + _STEP / 2).clip(0, _STEP)  # G
    maps = np.zeros((2, *POINTS.shape[:-1]))
    for i, j in product(range(len(_ANGLES)), repeat=2):
        inside = np.maximum(abs((l - _ANGLES[i] + 180) % 360 - 180), abs(b - _ANGLES[j])) < _PIXEL / 2
        if inside.any():
            q = lengths[inside] @ covariance
            system = q @ lengths[inside].T + np.diag(stars.noise[inside])
            maps[0, i, j] = np.linalg.solve(system, stars.residual[inside]) @ q
            maps[1, i, j] = stars.residual[inside] / system.diagonal() @ q / inside.sum()
    return maps


def shape_of(density: Array) -> dict[str, float]:
    """The best-fitting Gaussian on the x axis, with one width along the sightline and another across it."""
    x, y, z = POINTS.reshape(-1, 3).T
    top = density.max()

    def misfit(parameters: Array) -> Array:
        peak, centre, along, across = parameters
        apart = ((x - centre) / along) ** 2 + (y**2 + z**2) / across**2
        return peak * np.exp(-apart / 2) - density.ravel() / top

    peak, centre, along, across = abs(least_squares(misfit, [1, 450, 70, 70], x_scale="jac").x)
    return {
        "peak": peak * top,
        "distance (pc)": centre,
        "radial width": along,
        "width across": across,
        "elongation": along / across,
    }
