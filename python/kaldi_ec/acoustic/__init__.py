"""Gaussian models: features, scoring, recognition, alignment and feature weights."""
