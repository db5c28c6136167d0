"""All talk between agents. `Communicator` is the way in, and it books every message in a ledger."""
