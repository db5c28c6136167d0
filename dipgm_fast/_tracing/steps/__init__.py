"""From recorded operations to the steps of a compiled round."""
