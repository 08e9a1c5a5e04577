"""The rules of a manufacturing process: symmetry, extrusion, a draw direction and overhangs.

`rule.py` says what each offers, and `rules.py` joins those of a run.
"""
