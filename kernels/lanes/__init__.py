"""The steps of a round for many tiny agents, with eight agents to a SIMD vector.

A short vector of one agent fills a register or two, so loops and calls cost more than its
arithmetic. Here a row of each matrix holds a *block* of agents, with their entries interleaved:

    block 0    entry 0 of agents 0 to 7 │ entry 1 of agents 0 to 7 │ …
    block 1    entry 0 of agents 8 to 15 │ …

Lanes without an agent hold 0. Every lane does the operations that the usual steps do for its agent,
in the same order, so the iterates have the same bits in either layout.
"""
