"""Many points: batching them, spreading them over processes, and storing them."""
