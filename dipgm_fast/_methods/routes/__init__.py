"""The default method: its choice of route, and the two routes that are not Newton's."""
