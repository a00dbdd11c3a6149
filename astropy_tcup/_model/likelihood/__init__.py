"""The likelihood, with each object's true values integrated out."""
