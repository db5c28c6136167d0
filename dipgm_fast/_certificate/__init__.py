"""Is this x optimal, is there no optimum, or no feasible point? Nothing here imports a solver."""
