"""The subproblem solver on Gurobi. `model.py` has the paper's quadratic program."""
