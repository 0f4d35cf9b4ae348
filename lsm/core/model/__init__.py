"""The latent model: its initial distribution, its rates and its emissions."""
