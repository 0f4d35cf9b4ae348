"""Tests of the assumptions behind a fit or an analysis, and how much each failure matters."""
