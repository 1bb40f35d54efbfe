"""Parallel jobs, resumable work and atomic outputs."""
