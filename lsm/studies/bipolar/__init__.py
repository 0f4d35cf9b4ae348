"""The simulated cohort that is shaped like STEP-BD."""
