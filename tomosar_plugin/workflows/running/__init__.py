"""Tiles on threads or on a cluster, within a budget, and resumed."""
