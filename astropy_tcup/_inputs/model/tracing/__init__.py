"""Record what a model computes, as a formula that JAX can differentiate."""
