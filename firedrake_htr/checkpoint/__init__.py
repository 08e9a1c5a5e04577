"""Saving a run to a file, and going on from it. docs/restart.md gives the format."""
