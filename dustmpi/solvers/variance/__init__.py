"""Posterior variances where K cannot be factored."""
