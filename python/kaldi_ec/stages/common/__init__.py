"""What the stages share: their inputs opened and checked, stored models, jobs and atomic outputs."""
