"""Finding the lowest states, and not merely states that sweeps cannot improve."""
