"""Learning error models and the weights of correction."""
