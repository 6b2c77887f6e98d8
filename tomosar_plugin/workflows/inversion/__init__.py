"""Invert a stack or pixels with an urban method, and train or benchmark the methods."""
