from .paper import FIGURES, campaigns  # noqa: F401
