"""The dual route, for the hinge and the quantile loss under a ridge. `ascent.py` has the method."""
