"""The default's main route: a regularized proximal Newton method, led from the root of a tree.

`iteration.py` is the algorithm. `subproblems/` has one file for each way to minimise its model.
"""
