"""Ranks, child processes, cores, memory and stopping. Only this package knows of MPI."""
