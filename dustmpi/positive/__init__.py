"""The posterior of the positive model, as a series of the linear solves of `solvers.iterative`."""
