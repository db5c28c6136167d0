"""Passes over all agents' rows at one point, whose results are summed."""
