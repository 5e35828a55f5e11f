"""Density functionals as pure array functions, with analytic derivatives."""
