"""The intrinsic scatter of the true outputs about the relation: its width and its shape."""
