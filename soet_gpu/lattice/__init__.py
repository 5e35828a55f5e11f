"""Geometry, hopping, the shapes of potentials and symmetries. Only this package knows the form of a lattice."""
