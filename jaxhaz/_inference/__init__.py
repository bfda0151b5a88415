"""What comes after a fit: intervals, tests and the choice among models."""
