"""A taped problem, posed again on another mesh of its domain with no help from its author."""
