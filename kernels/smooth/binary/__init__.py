"""Faster gradients for columns that hold only 0 and 1."""
