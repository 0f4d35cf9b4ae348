"""What takes a loop in Python. Tables come in, and plain records go out."""
