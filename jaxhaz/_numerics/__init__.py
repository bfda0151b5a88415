"""Numerical tools that know nothing about lifetimes."""
