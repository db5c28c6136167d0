"""The agents' smooth terms: a loss on their rows, and its variants."""
