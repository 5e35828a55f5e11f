"""A campaign on disk. Only this package knows of HDF5."""
