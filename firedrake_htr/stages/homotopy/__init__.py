"""The first stage, which finds the layout as a phase field.

The paper is in two files: `algorithm.py` has Algorithm 1, and `linear.py` its subproblem. The
other files hold what this package adds to it.
"""
