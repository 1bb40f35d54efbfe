"""What a profile does for a model of Gaussian mixtures."""
