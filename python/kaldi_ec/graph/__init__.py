"""Lexicon transducers, lang dirs and decoding graphs."""
