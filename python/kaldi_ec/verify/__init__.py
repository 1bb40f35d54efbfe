"""Word confidences, N-best verification and rejection by the subspace method."""
