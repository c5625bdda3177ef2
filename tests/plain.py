"""The mathematics written plainly, sharing no code with the program: the yardstick of the numerical tests."""

import itertools

import numpy as np
from scipy.spatial.distance import cdist

from dustmpi import Catalog, Prior

MAG = 2.5 / np.log(10)
PRIOR = Prior(150, 4e-6)


def kernel(prior, first, second):
    t = cdist(first, second) / prior.scale_length
    bracket = (1 - t) * np.cos(np.pi * t) + np.sin(np.pi * t) / np.pi
    return np.where(t < 1, prior.variance * bracket / (1 + t**prior.alpha) ** 3, 0)


def sightline_cells(ends, size):
    """The cell centres, and G."""
    centres, owners, lengths = [], [], []
    for star, end in enumerate(ends):
        distance = np.linalg.norm(end)
        count = max(int(np.ceil(distance / size - 1e-9)), 1)
        for j in range(count):
            centres.append(end * (j + 0.5) / count)
            owners.append(star)
            lengths.append(distance / count)
    return np.array(centres), (np.arange(len(ends))[:, None] == owners) * np.array(lengths)


def grid_cells(ends, size, steps=4000):
    """The nodes, and G by the midpoint rule on each node's hat function."""
    rows = []
    for end in ends:
        along = (np.arange(steps)[:, None] + 0.5) / steps * end / size
        nodes = {
            tuple(voxel + corner)
            for voxel in np.unique(np.floor(along).astype(int), axis=0)
            for corner in itertools.product((0, 1), repeat=3)
        }
        hats = {node: np.prod(np.maximum(1 - np.abs(along - node), 0), axis=1).mean() for node in nodes}
        rows.append({node: hat * np.linalg.norm(end) for node, hat in hats.items()})
    nodes = sorted(set().union(*rows))
    return np.array(nodes) * float(size), np.array([[row.get(node, 0.0) for node in nodes] for row in rows])


def papers_form(catalog, prior, size, points):
    """Mean and standard deviation in the paper's form, from the inverse covariance of cells and point."""
    cells, g = sightline_cells(catalog.xyz, size)
    a, precision = catalog.extinction / MAG, np.diag((MAG / catalog.extinction_error) ** 2)
    results = []
    for point in points:
        both = np.vstack([cells, point])
        inverse = np.linalg.inv(kernel(prior, both, both))
        big, m, u = inverse[:-1, :-1], inverse[:-1, -1], inverse[-1, -1]
        solved = np.linalg.solve(big + g.T @ precision @ g, m)
        p, beta = u - m @ solved, a @ precision @ g @ solved
        results.append((-beta / p, p**-0.5))
    return np.array(results).T


def posterior(catalog, prior, cells_of, targets, weights, scatter=0.0):
    """The mean and covariance of `weights @ ρ(targets)`, by a dense solve."""
    cells, g = cells_of(catalog.xyz)
    k = g @ kernel(prior, cells, cells) @ g.T + np.diag(catalog.extinction_error**2 + scatter**2) / MAG**2
    q = weights @ kernel(prior, targets, cells) @ g.T
    residual = catalog.extinction / MAG - prior.mean * g.sum(axis=1)
    mean = prior.mean * weights.sum(axis=1) + q @ np.linalg.solve(k, residual)
    return mean, weights @ kernel(prior, targets, targets) @ weights.T - q @ np.linalg.solve(k, q.T)


def disk(count, seed=0, radius=500, hole=0):
    """Positions in a disk 0.8 × `radius` thick, and none within `hole` of the Sun."""
    random = np.random.default_rng(seed)
    rho, angle = radius * np.sqrt(random.random(8 * count)), 2 * np.pi * random.random(8 * count)
    xyz = np.column_stack(
        [rho * np.cos(angle), rho * np.sin(angle), radius * random.uniform(-0.4, 0.4, 8 * count)]
    )
    return xyz[np.linalg.norm(xyz, axis=1) > hole][:count]


def stars(xyz, seed=0, even_dust=0.0):
    """Noisy extinctions through Gaussian clouds of either sign, about as strong as `PRIOR` expects."""
    random = np.random.default_rng(seed)
    centres, heights = disk(300, 99, radius=600), np.random.default_rng(99).normal(0, 3e-3, 300)
    density = sum(
        np.exp(-0.5 * cdist(t * xyz, centres, "sqeuclidean") / 30**2) @ heights
        for t in np.arange(0.025, 1, 0.05)
    )
    error = random.uniform(0.02, 0.1, len(xyz))
    attenuation = (density / 20 + even_dust) * np.linalg.norm(xyz, axis=1) + error * random.normal(
        size=len(xyz)
    )
    return Catalog(xyz, MAG * attenuation, MAG * error)


def fields(dust, group="points"):
    """A group of a map as arrays."""
    return {name: values[:] for name, values in dust[group].items()}


def rms(values):
    return np.sqrt(np.mean(np.square(values)))
