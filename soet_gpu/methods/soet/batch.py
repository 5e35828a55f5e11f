from .systems import Parameters as Inputs

__all__ = ["Inputs"]
