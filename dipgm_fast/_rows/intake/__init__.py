"""Validates the shards that users give, and copies them into the kernels' layout."""
