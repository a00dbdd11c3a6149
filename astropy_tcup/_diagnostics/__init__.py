"""What may have gone wrong with a fit, and what to do about it.

Each file in faults/ holds one fault: its test and its advice. A quick test runs after every
fit, and its `Finding` becomes a warning. One that needs the residuals of many draws runs in
``check()``, and its finding becomes a row of that table. run.py lists them all.
"""
