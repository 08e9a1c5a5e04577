"""The trust-region subproblems, and a module for each way of solving them."""
