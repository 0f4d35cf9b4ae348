"""What people read from a fitted multi-state model, as labelled tables."""
