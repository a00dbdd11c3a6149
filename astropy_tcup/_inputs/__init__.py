"""From the arguments of a call to checked, unit-free parts for the core."""
