from .balda import half_filled_energy

__all__ = ["half_filled_energy"]
