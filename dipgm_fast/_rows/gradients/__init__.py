"""The ways to the agents' own gradients, which first-order methods take in every round."""
