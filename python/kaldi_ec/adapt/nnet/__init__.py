"""Supervised fine-tuning of nnet3 models with lattice-free MMI."""
