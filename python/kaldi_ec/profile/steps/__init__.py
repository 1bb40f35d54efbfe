"""The steps that learn a profile, in one shape."""
