"""What a run puts out: the progress table, drawings, and ParaView, CAD and mesh files."""
