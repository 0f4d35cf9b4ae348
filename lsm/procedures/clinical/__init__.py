"""What a clinical paper reports of a regime, beyond its value."""
