"""The exact impurity functional, by Lieb maximisation."""
