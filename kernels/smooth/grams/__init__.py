"""The shards' Gram matrices: how they are formed and held, and the bounds that follow from them."""
