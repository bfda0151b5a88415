"""Lifetime data: how it is held and checked."""
