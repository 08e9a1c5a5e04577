"""The subproblem solver that needs no licence, and works on all ranks.

`solver.py` chooses among three methods. docs/method.md gives an overview.
"""
