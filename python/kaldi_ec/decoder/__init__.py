"""Recognition and forced alignment, for any acoustic model."""
