"""From the model to draws: starting points, modes and the samplers."""
