"""Expectation values of a batch of states."""
