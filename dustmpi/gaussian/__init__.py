"""The paper's model: ρ is a Gaussian process. models.py says what each of these names must do."""

from dustmpi.gaussian.fitting import fit, start
from dustmpi.gaussian.model import PRIOR_OPTIONS, model_of, settled
from dustmpi.gaussian.planning import plan
from dustmpi.gaussian.posterior import solve

__all__ = ["PRIOR_OPTIONS", "fit", "model_of", "plan", "settled", "solve", "start"]
