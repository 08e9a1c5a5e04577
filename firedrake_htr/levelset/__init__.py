"""A design on the user's mesh: the phase field, level sets, cut cells and their measures."""
