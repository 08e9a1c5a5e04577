"""From CAD files to meshes, and from a part back to curves and faces."""
