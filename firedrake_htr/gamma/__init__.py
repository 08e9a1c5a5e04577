"""Choosing γ: the values on a path, and the run of each."""
