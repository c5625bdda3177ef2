"""Solvers that factor K."""
