"""V-learning: the criteria, the estimating function, its solution, and improving a policy."""
