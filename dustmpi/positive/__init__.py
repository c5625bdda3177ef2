"""The log-normal model: ρ = exp(s). models.py says what each of these names must do."""

from dustmpi.positive.fitting import fit, start
from dustmpi.positive.model import PRIOR_OPTIONS, model_of, settled
from dustmpi.positive.planning import plan, refuse
from dustmpi.positive.posterior import solve

__all__ = ["PRIOR_OPTIONS", "fit", "model_of", "plan", "refuse", "settled", "solve", "start"]
