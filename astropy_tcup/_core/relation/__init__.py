"""The relation between the true inputs and the true output."""
