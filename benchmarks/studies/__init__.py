"""One measurement in each file. `__main__.py` groups them into commands."""
