"""Measures how far a point is from meeting the optimality conditions."""
