"""Estimates of the hazard that assume no family."""
