"""Standard errors and tests for a fitted model, from one more sum along the tree."""
