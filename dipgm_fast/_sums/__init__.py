"""The loss at one point, summed over this process's agents: its value, gradient and curvature."""
