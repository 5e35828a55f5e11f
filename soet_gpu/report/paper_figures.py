from .paper import fingerprints, write  # noqa: F401
