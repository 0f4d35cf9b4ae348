"""Saved results and study folders, written whole or not at all."""
