"""What a fit says of single objects: their likelihoods, true values and replicas."""
