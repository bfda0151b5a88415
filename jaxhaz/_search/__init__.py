"""From an objective and one data set to a verified estimate."""
