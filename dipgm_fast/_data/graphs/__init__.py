"""Networks from edge lists, adjacency matrices and GraphML. Only which nodes are linked is read."""
