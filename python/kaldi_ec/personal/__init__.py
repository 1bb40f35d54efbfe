"""A personal recogniser: its profile, the recipe that builds it, and its use on new speech."""
