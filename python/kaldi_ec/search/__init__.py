"""The beam search, and algorithms on lattices."""
