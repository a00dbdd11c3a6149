"""From the arguments of a call to checked, unit-free observations."""
