"""Recognition of speech as it arrives."""
