"""Corpora and decode dirs: recordings, transcripts, features and first passes."""
