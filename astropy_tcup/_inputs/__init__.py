"""From the arguments of a call to a checked, unit-free question for the core."""
