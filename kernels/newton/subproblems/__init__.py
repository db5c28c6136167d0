"""What solves the subproblem for separable and group penalties, and chooses its variables."""
