"""From samples to the features that a model scores."""
