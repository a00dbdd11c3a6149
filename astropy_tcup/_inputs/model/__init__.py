"""From an astropy model to a relation, with its constraints and priors."""
