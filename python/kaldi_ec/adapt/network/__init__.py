"""Supervised adaptation of a network, by a sequence criterion."""
