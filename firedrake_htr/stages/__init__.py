"""The stages of a run. Each owns its state, and `run/sequence.py` calls them in order."""
