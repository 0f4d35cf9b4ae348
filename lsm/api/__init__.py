"""`Fit`, `Analysis` and `Study`, and the functions that make them."""
