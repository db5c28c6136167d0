"""The root's part of Newton's method. `iteration.py` is the place to start reading."""
