"""Decides whether the objective has a minimum, or falls for ever in some direction."""
