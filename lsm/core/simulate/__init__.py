"""One simulator, for scenarios, fitted models and planning."""
