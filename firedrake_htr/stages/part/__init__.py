"""The last stage: steps of the part itself, with sharp materials on a mesh that fits it."""
