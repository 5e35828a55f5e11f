from .single_impurity import dimer

__all__ = ["dimer"]
