"""What a decision sees, and the policies and propensities that act on it."""
