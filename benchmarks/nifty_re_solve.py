"""A log-normal map by NIFTy.re's iterative charted refinement, on one core: see survey_against_nifty.py.

It runs in an environment of its own, as JAX needs a newer NumPy than PETSc may have been built for.
Arguments: the problem (.npz), the settings (JSON), and the file for the answers of each round (.npz).
"""

import json
import os
import sys
import time
from dataclasses import field
from types import SimpleNamespace

import healpy
import jax
import jax.numpy as jnp
import nifty.re as jft
import numpy as np
from nifty.re.multi_grid.kernel import ICRKernel, apply_kernel

NEAREST, FARTHEST = 50.0, 1250.0  # pc: the shells are logarithmic between these
LENGTH_IN_SCALE = 0.2  # A Matérn 3/2 kernel of this length falls to a half about where the paper's does.


def stencil(xyz, nside, radii):
    """From a (pixel, radius) array to some positions: bilinear on the sky, and linear in the distance."""
    pixels, weights = healpy.get_interp_weights(nside, *healpy.vec2ang(xyz), nest=True)
    place = np.interp(np.linalg.norm(xyz, axis=1), radii, np.arange(len(radii)))
    shell = place.astype(int).clip(0, len(radii) - 2)
    indices = np.vstack([pixels * len(radii) + shell, pixels * len(radii) + shell + 1]).astype(np.int32)
    return indices, np.vstack([weights * (1 + shell - place), weights * (place - shell)])


def interpolated(values, indices, weights):
    return jnp.sum(values.ravel()[indices] * weights, axis=0)


class Attenuations(jft.Model):
    """Those of the stars. Every refinement matrix is stored, as NIFTy's search for equal ones is slow."""

    arrays: dict = field(metadata={"static": False})  # so that they are not compiled in

    def __init__(self, problem, nside, shells):
        def covariance(first, second):
            gap = jnp.linalg.norm(first - second, axis=0)
            scaled = 3**0.5 * gap[..., None] / (LENGTH_IN_SCALE * problem["scales"])
            return jnp.sum(problem["log_variances"] * (1 + scaled) * jnp.exp(-scaled), axis=-1)

        grid = jft.HPLogRGrid(nside=nside, r_min_shape=shells, r_min=NEAREST, r_max=FARTHEST, nside0=4)
        kernel, finest = ICRKernel(grid, jax.tree_util.Partial(covariance)), grid.at(grid.depth)
        refined, matrices = [np.array(grid.at(n).refined_indices()) for n in range(grid.depth)], []
        for level, indices in enumerate(refined):
            found = jax.jit(kernel.compute_matrices, static_argnums=1)(indices.reshape(2, -1), level)
            matrices.append([each.reshape(*indices.shape[1:], *each.shape[1:]) for each in found])
        xyz = np.array(finest.index2coord(np.indices(finest.shape)))
        radii = np.linalg.norm(xyz[:, 0], axis=0)
        edges = np.concatenate([[0], np.sqrt(radii[1:] * radii[:-1]), [FARTHEST]])
        arrays = {
            "base": kernel.compute_matrices(jnp.array([-1]), None),
            "matrices": matrices,
            "firsts": [indices[:, 0, 0] for indices in refined],
            "log_median": np.log(problem["median_density"]) - abs(xyz[2]) / problem["scale_height"],
            "depths": np.diff(edges),
            "stars": stencil(problem["xyz"], nside, edges),
            "tests": [stencil(problem["tests"], nside, each) for each in (radii, edges)],
        }
        self.arrays = jax.tree.map(jnp.asarray, arrays)
        self.layout = lambda: {"grid": grid, "get_output_input_indices": kernel.get_output_input_indices}
        shapes = [jft.ShapeWithDtype(tuple(grid.at(n).shape)) for n in range(grid.depth + 1)]
        super().__init__(domain={"excitations": shapes}, white_init=True)

    def density(self, parameters):
        def matrices(index, level):
            if level is None:
                return self.arrays["base"]
            return [
                each[tuple(index - self.arrays["firsts"][level])] for each in self.arrays["matrices"][level]
            ]

        kernel = SimpleNamespace(**self.layout(), get_matrices=matrices)
        return jnp.exp(self.arrays["log_median"] + apply_kernel(parameters["excitations"], kernel=kernel)[-1])

    def integrated(self, density):
        return jnp.pad(jnp.cumsum(density * self.arrays["depths"], axis=1), [(0, 0), (1, 0)])

    def __call__(self, parameters):
        return interpolated(self.integrated(self.density(parameters)), *self.arrays["stars"])


def solve(problem, settings, output):
    model = Attenuations(problem, settings["nside"], settings["shells"])
    # A share of each attenuation stands for what the pixels miss, and for the distance errors.
    std = np.hypot(problem["error"], settings["missed"] * problem["attenuation"])
    likelihood = jft.Gaussian(problem["attenuation"], noise_std_inv=lambda x: x / std).amend(model)
    answers, began = [], time.process_time()

    def keep_answers(samples, _):
        nonlocal began
        paused = time.process_time()
        mean = np.mean(
            [density(model, each) for each in (samples if len(samples) else [samples.pos])], axis=0
        )
        both = zip((mean, model.integrated(mean)), model.arrays["tests"], strict=True)
        answers.append((paused - began, *(interpolated(values, *at) for values, at in both)))
        np.savez(
            output,
            **dict(zip(("seconds", "density", "attenuation"), zip(*answers, strict=True), strict=True)),
        )
        if paused - began > problem["seconds"]:
            sys.exit()
        began += time.process_time() - paused  # that is not its work

    def in_round(name):
        return lambda number: settings[name][min(number, len(settings[name]) - 1)]

    density, key = jax.jit(Attenuations.density), jax.random.PRNGKey(0)
    newton = {"name": None, "maxiter": settings["steps"], "cg_kwargs": {"maxiter": settings["iterations"]}}
    jft.optimize_kl(
        likelihood,
        0.01 * jft.Vector(likelihood.init(key)),
        key=key,
        n_total_iterations=100,
        n_samples=in_round("pairs"),
        sample_mode="linear_resample",
        draw_linear_kwargs={
            "cg_name": None,
            "cg_kwargs": {"maxiter": settings["sampling"], "absdelta": 1e-3},
        },
        kl_kwargs={"minimize_kwargs": newton},
        kl_map=settings["map"],
        callback=keep_answers,
    )


if __name__ == "__main__":
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    jax.config.update("jax_enable_x64", True)
    solve(dict(np.load(sys.argv[1])), json.loads(sys.argv[2]), sys.argv[3])
