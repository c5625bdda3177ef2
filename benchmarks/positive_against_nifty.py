"""The clean real-dust sky, on one core each: `--positive` beside NIFTy's MGVI, in seconds of processor time.

Run `pip install nifty ducc0`, then `python benchmarks/positive_against_nifty.py`. It needs ../shared/data.
NIFTy gets our G and our spacing, and each of the SETTINGS in turn; the best counts. It stops once its density
error is within 5 % of ours, or at 11 × our time.
"""

import time
from typing import NamedTuple

import nifty.cl as ift
import numpy as np
from positive import mapped, sky
from processes import judge, run_cases
from scipy.ndimage import map_coordinates
from scipy.sparse import csr_array

from dustmpi import Catalog
from dustmpi.lattice.rays import Rays
from dustmpi.mocks.scores import score_map
from dustmpi.runtime.compiled import using_threads
from dustmpi.units import MAG_PER_ATTENUATION

SHAPE = np.array([72, 72, 36])  # a quick transform, with some padding around the 63 × 63 × 25 nodes
PATIENCE = 11


class Settings(NamedTuple):
    pairs: tuple[int, ...]  # of mirrored samples in each round, with the last for all later ones
    newton_steps: int
    newton_iterations: int
    sampling_iterations: int


SETTINGS = {
    "light": Settings((1,) * 10 + (2,), 6, 20, 50),
    "medium": Settings((2,) * 8 + (4,), 6, 40, 100),
    "thorough": Settings((1, 1, 1, 2), 15, 60, 200),
    "from the mode": Settings((0, 0, 1, 1, 1, 2), 10, 40, 100),
}


class Sightlines(ift.LinearOperator):
    """Our G."""

    def __init__(self, space, xyz, spacing):
        rays = Rays(xyz, spacing)
        places = np.ravel_multi_index((rays.lattice.indices + SHAPE // 2).T, SHAPE).astype(np.int32)
        rows = rays.matrix
        self._matrix = csr_array((rows.data, places[rows.indices], rows.indptr), (len(xyz), SHAPE.prod()))
        self._domain = ift.makeDomain(space)
        self._target = ift.makeDomain(ift.UnstructuredDomain(len(xyz)))
        self._capability = self.TIMES | self.ADJOINT_TIMES

    def apply(self, field, mode):
        self._check_input(field, mode)
        if mode == self.TIMES:
            return ift.makeField(self._target, self._matrix @ field.asnumpy().ravel())
        return ift.makeField(self._domain, (field.asnumpy() @ self._matrix).reshape(SHAPE))


def mgvi(catalog, truth, spacing, goal, most_seconds, settings):
    """The seconds that it took, and the density error that it reached."""
    began = time.process_time()
    space = ift.RGSpace(tuple(SHAPE), spacing)
    density = ift.SimpleCorrelatedField(
        space,
        offset_mean=np.log(3e-4),
        offset_std=(1.0, 0.3),
        fluctuations=(1.7, 0.4),
        flexibility=(0.5, 0.3),
        asperity=None,
        loglogavgslope=(-4.0, 0.5),
    ).exp()
    response = Sightlines(space, catalog.xyz, spacing)
    data = ift.makeField(response.target, catalog.extinction / MAG_PER_ATTENUATION)
    precision = ift.makeField(response.target, (MAG_PER_ATTENUATION / catalog.extinction_error) ** 2)
    likelihood = ift.GaussianEnergy(data, ift.makeOp(precision, sampling_dtype=float)) @ response @ density
    true = truth.density(truth.test_positions)
    record = []

    def inspect(samples):
        nonlocal began
        paused = time.process_time()
        mean = samples.average(density).asnumpy()
        found = map_coordinates(mean, (truth.test_positions / spacing + SHAPE // 2).T, order=1)
        record.append((paused - began, np.mean(abs(found - true)) / true.mean()))
        print(f"    NIFTy at {record[-1][0]:.0f} s: {record[-1][1]:.3f}", flush=True)
        began += time.process_time() - paused  # looking at the truth is not its work

    ift.logger.setLevel("ERROR")
    ift.optimize_kl(
        likelihood,
        total_iterations=100,
        n_samples=lambda number: settings.pairs[min(number, len(settings.pairs) - 1)],
        kl_minimizer=ift.NewtonCG(
            ift.AbsDeltaEnergyController(0.5, iteration_limit=settings.newton_steps),
            max_cg_iterations=settings.newton_iterations,
        ),
        sampling_iteration_controller=ift.AbsDeltaEnergyController(
            0.05, iteration_limit=settings.sampling_iterations
        ),
        inspect_callback=inspect,
        terminate_callback=lambda number: record[-1][1] <= goal or record[-1][0] > most_seconds,
        plot_energy_history=False,
        plot_minisanity_history=False,
    )
    return record[-1]


def nifty():
    stars, truth = sky("clean", 0)
    run, dust = mapped("dustmpi", stars, "--positive")
    ours = run.processor_seconds
    error = score_map(dust, truth)["test positions"].density_error
    print(f"  our density error is {error:.3f}")
    problem = Catalog.read(stars), truth, dust.attrs["cell_size"], 1.05 * error, PATIENCE * ours
    for name, settings in SETTINGS.items():
        with using_threads(1):
            theirs, reached = mgvi(*problem, settings)
        judge(f"{name}: speed-up" + ", at least" * bool(reached > 1.05 * error), theirs / ours, at_least=10)


if __name__ == "__main__":
    run_cases(nifty)
