"""The ways to minimise a quadratic model plus the agents' penalties."""
