"""Thin commands over the public API. They import heavy modules late, so that ``--help`` is quick."""
