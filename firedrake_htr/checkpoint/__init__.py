"""Saving a run to a file, and going on from it. docs/contributing.md has the format."""
