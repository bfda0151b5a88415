"""The families: one short class each."""
