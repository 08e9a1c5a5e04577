"""A problem that is a function of its mesh: finer meshes, and the part with sharp materials."""
