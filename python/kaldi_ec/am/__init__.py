"""Acoustic models: from features to log-likelihoods."""
