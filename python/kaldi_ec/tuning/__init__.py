"""Training, model selection, and genetic and tabu search."""
