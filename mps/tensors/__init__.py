"""Chains, states, operators and their environments."""
