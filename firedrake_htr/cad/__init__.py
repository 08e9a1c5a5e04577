"""From STEP files to meshes, and from a part back to a STEP file."""
