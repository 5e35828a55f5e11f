"""The methods, each in a package of its own with its limits, its cost and its solver."""
