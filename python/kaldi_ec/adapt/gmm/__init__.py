"""Speaker adaptation of Gaussian models: fMLLR, a pool of other speakers, and MAP."""
