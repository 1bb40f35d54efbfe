"""Thin commands over the public API. Modules here import nothing heavy at the top."""
