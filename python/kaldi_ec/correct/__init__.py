"""Correction of lattices, and combination with a first pass."""
