"""Cross-validation for every learner: the folds, and the test of whether a change helps."""
