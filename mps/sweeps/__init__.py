"""Two-site DMRG from a given start."""
