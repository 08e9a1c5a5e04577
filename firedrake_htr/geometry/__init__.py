"""Bodies with exact faces, and splines that are fitted to a part. None of it imports Firedrake."""
