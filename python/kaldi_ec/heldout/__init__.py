"""The one fold maker and the one guard, which every learner uses."""
