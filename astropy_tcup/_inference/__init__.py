"""From the model to draws from its posterior.

setup.py finds rough fits, density.py turns the model into a log density, modes.py climbs
it, and one of three samplers explores it. run.py does these in turn.
"""
