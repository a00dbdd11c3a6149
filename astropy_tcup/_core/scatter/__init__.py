"""The intrinsic scatter about the relation."""
