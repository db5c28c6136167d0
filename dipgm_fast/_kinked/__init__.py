"""Two routes for the hinge and the quantile loss on many features, under a shared elastic net.

With a ridge, `ascent.py` solves the dual. With l1 weights, `columns.py` generates the columns that
are needed.
"""
