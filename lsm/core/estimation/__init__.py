"""The latent model's parameters from data: the maximum, its information, and the priors."""
