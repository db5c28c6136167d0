"""A primal-dual interior-point method for piecewise linear penalties and linear constraints.

`root.py` has the algorithm. Rows and multipliers stay with their agents, and the root gets sums.
"""
