"""Error models, and the edit transducer that they all compile to."""
