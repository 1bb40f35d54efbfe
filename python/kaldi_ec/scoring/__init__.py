"""Alignment, error rates and significance."""
