"""The one table of what work costs, in nanoseconds of one core.

Every choice that weighs time reads it: the form of a gradient, the parts that threads share, and
whether Newton's method forms its Hessian. The figures were measured on one machine, and only their
ratios matter. They are constants, so that no choice, and no bit of a result, depends on a clock.
"""

# A gradient from the stored rows.
ROW = 2
DENSE_ENTRY = 0.2
SPARSE_ENTRY = 0.7
COLUMN = 2
CALL = 20
GRAM_ENTRY = 0.15
"""The same from a Gram matrix."""
STRATUM_ROW = 20
"""Expanding a row whose loss is tied to its agent's others, with the search for an intercept."""

# A Hessian.
PRODUCTS_PER_NANOSECOND = 40
"""Of a row's dense entries."""
STRATUM_PAIR = 0.05
"""A multiplication in the correction for strata."""
EIGENVALUES = 0.05
"""Times the cube of a matrix's order."""

# Storing a shard.
STORED_ENTRY = 1.0
SEEN_COLUMN = 1 / 16
"""For each column, whether the shard uses it or not."""

# A round of a first-order method.
AGENT = 30
"""The calls for one agent."""
UPDATE_ENTRY = 1.0
COMBINATION_ENTRY = 0.2
EDGE_ENTRY = 0.15
SHARE_IN_LANES = 0.3
"""What is left of all that, and of the gradient, when agents lie across SIMD lanes."""

# A round of Newton's method.
SWEPT_ROW = 4.0
SWEPT_DENSE_ENTRY = 0.5
SWEPT_SPARSE_ENTRY = 2.0
SWEPT_COLUMN = 1.0
"""A pass that also expands the loss."""
DENSE_PAIR = 0.025
SPARSE_PAIR = 0.8
"""A Gram matrix, for each pair of a row's dense entries and each pair with a sparse one."""
ROOT_VECTOR_ENTRY = 15.0
ROOT_MATRIX_ENTRY = 30.0
FACTORISATIONS = 0.03
"""The few that a round takes, times the cube of their order."""
FACTOR_ENTRY = 1.0
"""A solve with a factor, for each entry of its matrix."""
REQUEST = 40_000.0
"""Waking the threads for it. The caller's latency is added for each hop."""
PRODUCT_IN_PYTHON = 100_000.0
"""What the method of multipliers spends on each product, besides that and the pass."""
ROUND_IN_PYTHON = 200_000.0
"""What the dual route spends on a round, besides its two passes."""
FAULTY_HOP = 50_000.0
"""The least latency under faults, where each hop takes one round or more."""
SOLVE_SET_UP = 1_000_000.0
"""The Python around a solve of its own."""
PRODUCTS_SET_UP = 3_000_000.0
"""So small problems stay dense, which is exact and takes the fewest hops."""

# The Moreau envelope of one penalty, and each of its features.
ENVELOPE = 100.0
ENVELOPE_ENTRY = 10.0

# A factorisation within a step of the interior-point method, or of the method of multipliers.
DENSE_FACTOR = 0.01
"""Times the cube of the matrix's order."""
SPARSE_FACTOR = 0.8
"""For each multiplication."""

LONGEST_ROUND = 1e9
"""Only between rounds does control return, for Ctrl-C and callbacks."""
LEAST_PART = 15_000
"""A smaller piece of work is not worth handing to a thread."""
