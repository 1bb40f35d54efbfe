"""Vosk model folders: reading, importing and writing them."""
