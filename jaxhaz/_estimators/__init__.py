"""The estimators that users call. Each is an objective for the one search."""
