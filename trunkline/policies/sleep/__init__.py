"""Chooses which links sleep: the problem, a heuristic for it, and its MILP."""
