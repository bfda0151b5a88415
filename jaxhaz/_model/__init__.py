"""The base class of all families, and what it derives."""
