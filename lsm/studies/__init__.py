"""Simulated cohorts with a known truth, and studies of the estimators on them."""
