"""What the data call for, beyond the paper's model. docs/default.rst describes it.

Each candidate has a test, which looks at a quick pilot fit before anything is compiled.
If the test finds the effect, it returns the call as it should have been made. run.py lists
the candidates, and applies their remedies in turn.
"""
