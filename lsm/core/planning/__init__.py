"""The fitted model as a world: plan in it, and simulate regimes in it."""
