"""A speaker profile: its contents, its files and the steps that learn it."""
