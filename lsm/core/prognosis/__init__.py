"""What follows from generators: where patients will be, for how long, and where they go next.

A generator here covers the living states and then the terminal events, so its rows sum to zero.
Rates that change are a run of spells: `generators[i]` holds for `durations[i]`.
"""
