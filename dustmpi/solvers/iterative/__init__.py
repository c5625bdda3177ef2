"""Conjugate gradients on K."""
