"""A log-normal map by NIFTy.re's iterative charted refinement, on one core: see survey_against_nifty.py.

It runs in an environment of its own, as JAX needs a newer NumPy than PETSc may have been built for.
Arguments: the problem (.npz), the settings (JSON), and the file for the answers of each round (.npz).
"""

import json
import os
import sys
import time

import healpy
import jax
import jax.numpy as jnp
import nifty.re as jft
import numpy as np

NEAREST, FARTHEST = 50.0, 1250.0  # pc: the shells are logarithmic between these
LENGTH_IN_SCALE = 0.2  # A Matérn 3/2 kernel of this length falls to a half about where the paper's does.


def interpolator(xyz, nside, radii):
    """From a (pixel, radius) array to some positions: bilinear on the sky, and linear in the distance."""
    pixels, weights = healpy.get_interp_weights(nside, *healpy.vec2ang(xyz), nest=True)
    place = np.interp(np.linalg.norm(xyz, axis=1), radii, np.arange(len(radii)))
    shell = place.astype(int).clip(0, len(radii) - 2)
    indices = np.vstack([pixels * len(radii) + shell, pixels * len(radii) + shell + 1]).astype(np.int32)
    weights = np.vstack([weights * (1 + shell - place), weights * (place - shell)])
    return lambda values: jnp.sum(values.ravel()[indices] * weights, axis=0)


def model(problem, nside, shells):
    """The density and the attenuation on the sky grid, as functions of the parameters; and their radii."""

    def covariance(first, second):
        gap = jnp.linalg.norm(first - second, axis=0)
        scaled = 3**0.5 * gap[..., None] / (LENGTH_IN_SCALE * problem["scales"])
        return jnp.sum(problem["log_variances"] * (1 + scaled) * jnp.exp(-scaled), axis=-1)

    grid = jft.HPLogRGrid(nside=nside, r_min_shape=shells, r_min=NEAREST, r_max=FARTHEST, nside0=4)
    field, finest = jft.ICRField(grid, covariance), grid.at(grid.depth)
    xyz = np.array(finest.index2coord(np.indices(finest.shape)))
    radii = np.linalg.norm(xyz[:, 0], axis=0)
    edges = np.concatenate([[0], np.sqrt(radii[1:] * radii[:-1]), [FARTHEST]])
    log_median = np.log(problem["median_density"]) - abs(xyz[2]) / problem["scale_height"]

    def density(parameters):
        return jnp.exp(log_median + field(parameters))

    def attenuation(densities):
        return jnp.pad(jnp.cumsum(densities * np.diff(edges), axis=1), [(0, 0), (1, 0)])

    return field.domain, density, attenuation, radii, edges


def solve(problem, settings, output):
    nside = settings["nside"]
    domain, density, attenuation, radii, edges = model(problem, nside, settings["shells"])
    at_stars = interpolator(problem["xyz"], nside, edges)
    response = jft.Model(lambda x: at_stars(attenuation(density(x))), domain=domain, white_init=True)
    # A share of each attenuation stands for what the pixels miss, and for the distance errors.
    std = np.hypot(problem["error"], settings["missed"] * problem["attenuation"])
    likelihood = jft.Gaussian(problem["attenuation"], noise_std_inv=lambda x: x / std).amend(response)
    tested = [interpolator(problem["tests"], nside, each) for each in (radii, edges)]
    answers, began = [], time.process_time()

    def keep_answers(samples, _):
        nonlocal began
        paused = time.process_time()
        mean = np.mean([jitted(each) for each in (samples if len(samples) else [samples.pos])], axis=0)
        answers.append((paused - began, tested[0](mean), tested[1](attenuation(mean))))
        np.savez(
            output,
            **dict(zip(("seconds", "density", "attenuation"), zip(*answers, strict=True), strict=True)),
        )
        if paused - began > problem["seconds"]:
            sys.exit()
        began += time.process_time() - paused  # that is not its work

    def in_round(name):
        return lambda number: settings[name][min(number, len(settings[name]) - 1)]

    jitted, key = jax.jit(density), jax.random.PRNGKey(0)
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
