"""The columns' units, which the certificate and Newton's method both measure in."""
