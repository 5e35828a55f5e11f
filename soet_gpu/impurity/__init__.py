"""The ground state of a lattice with repulsion on a few of its sites."""
