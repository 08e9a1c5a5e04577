"""Checks of a result that share no code with the package's optimiser."""
