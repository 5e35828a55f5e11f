"""Many points: batching them, spreading them over threads and ranks, and storing them."""
