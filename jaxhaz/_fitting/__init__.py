"""Parametric estimation: one likelihood, one solver, one result."""
