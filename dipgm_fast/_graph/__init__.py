"""The graph as the kernels take it, and its spectrum."""
