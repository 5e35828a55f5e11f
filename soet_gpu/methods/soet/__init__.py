"""Finding the embedding potential, and the observables that follow from it. All at t = 1."""
