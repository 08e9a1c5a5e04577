"""The second stage, which moves a sharp boundary to its place within the cells."""
