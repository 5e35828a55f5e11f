"""The energy of any lattice as a sum of increments: mean fields, clusters, their energies and their sum."""
