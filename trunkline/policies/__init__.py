"""Routing policies, the solvers they share, and the plug-in registry."""
