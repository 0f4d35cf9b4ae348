"""The continuous-time hidden Markov model, and its fit by maximum likelihood."""
