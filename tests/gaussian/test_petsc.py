"""The iterative solver's pieces, and what a PETSc user sees of them."""

import re

import numpy as np
import plain
from running import dustmpi

from dustmpi.gaussian.cells.grid import GridKind
from dustmpi.gaussian.iterative.operator import cell_covariance
from dustmpi.linalg.system import System
from dustmpi.runtime.petsc import PetscScope
from dustmpi.runtime.ranks import ALONE


def test_petsc_options_show_named_objects_and_stages(jobs, output):
    options = {"PETSC_OPTIONS": "-log_view -ksp_monitor -mat_view ::ascii_info"}
    words = *jobs.words("mean-only"), "--covariance", "assembled", "-o", output
    shown = dustmpi("solve", *words, ranks=2, env=options).stdout
    matrices = dict(re.findall(r"Mat Object: (.*?) ?\d+ MPI process.*\n +type: (\w+)", shown))
    assert [matrices[name] for name in ("G", "C_J", "K")] == ["mpiaij", "mpiaij", "python"]
    assert "" not in matrices and "KSP Residual norm" in shown
    assert {"precondition", "build G and C", "solve"} <= set(re.findall(r"Event Stage \d+: (.*)", shown))


def test_the_noise_changes_without_building_g_again():
    kernel, kind, xyz = plain.PRIOR.kernel, GridKind(40), plain.disk(12, radius=200)
    nodes, g = plain.grid_cells(xyz, 40)
    signal = g @ plain.kernel(kernel, nodes, nodes) @ g.T
    with PetscScope(ALONE) as scope:
        cells = kind.distributed(scope, kernel, xyz, "stored")
        system = System(
            scope, cells.integrals, cell_covariance(scope, kernel, kind, cells, assembled=False), np.ones(12)
        )
        for noise in system.noise, np.linspace(0.01, 0.1, 12):
            system.noise = noise
            np.testing.assert_allclose(system.times(np.eye(12)), signal + np.diag(noise), atol=1e-5)
