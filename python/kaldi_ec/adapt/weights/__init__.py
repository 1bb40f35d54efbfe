"""A weight for each feature of each phone: the paper's, and learned ones."""
