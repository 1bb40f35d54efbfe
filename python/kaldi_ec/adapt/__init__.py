"""Changing an acoustic model, or its features, to suit a speaker."""
