"""References for the fully interacting model, at t = 1."""
