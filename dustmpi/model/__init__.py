"""The statistics alone: kernel, mean, noise and random draws. No MPI, no PETSc, no files."""

from dustmpi.model.kernel import Kernel
from dustmpi.model.likelihood import LeftOut, Likelihood, Verdicts
from dustmpi.model.lognormal import LognormalPrior
from dustmpi.model.model import Model
from dustmpi.model.observations import Measurements, Observations
from dustmpi.model.prior import Prior
