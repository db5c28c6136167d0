"""Tools for the rows of piecewise linear penalties and linear constraints."""
