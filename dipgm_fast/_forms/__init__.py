"""Penalties for a given number of features, and the kernels that compute them."""
