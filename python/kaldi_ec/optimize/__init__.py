"""Genetic and tabu search."""
