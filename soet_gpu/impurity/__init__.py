"""The ground state of a lattice with repulsion on its first M sites."""
