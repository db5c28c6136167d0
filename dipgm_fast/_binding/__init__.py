"""Data, losses, penalties and graphs as the kernels take them. It knows nothing of the public
classes.
"""
