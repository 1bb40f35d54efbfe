"""Supervised adaptation of a Gaussian model: to a pool of speakers, and to one of them."""
