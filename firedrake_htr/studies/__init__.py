"""Loops around whole runs: over meshes, over values of γ, and to verify the answer."""
