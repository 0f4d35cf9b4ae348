"""Regimes as users write them, the search for one, and a tree that imitates one."""
