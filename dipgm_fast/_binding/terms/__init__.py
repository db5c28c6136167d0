"""Makes smooth terms of the right kind: from shards, from a pickle, or from other terms."""
