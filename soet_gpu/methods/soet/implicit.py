from .response import Implicit

__all__ = ["Implicit"]
