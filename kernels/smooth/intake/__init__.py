"""Takes shards into the layout: validates and plans them, copies them, and compacts them."""
