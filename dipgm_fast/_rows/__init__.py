"""The agents' rows as they are stored, and the passes over them."""
