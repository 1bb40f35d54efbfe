"""What a profile does for a network."""
