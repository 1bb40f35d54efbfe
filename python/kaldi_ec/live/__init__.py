"""Recognition of new speech, from files or as it arrives."""
