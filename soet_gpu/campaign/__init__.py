"""Many points: planning their batches, and running them."""
