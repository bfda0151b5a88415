"""What data say of a model: the one likelihood, and the sample quantiles."""
