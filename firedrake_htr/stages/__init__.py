"""The stages of a run. Each owns its state, and `run/stages.py` calls them in order."""
