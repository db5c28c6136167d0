"""The verdict on a point: optimal, no optimum, or infeasible.

It is made from the problem. From a solver it takes x and multipliers, and believes neither.
"""
