"""The columns' offsets and units, in which Newton's method and the certificate both measure."""
