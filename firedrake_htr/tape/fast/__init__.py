"""A replay of the tape that keeps its solvers and assemblers. `replay.py` is the place to begin."""
