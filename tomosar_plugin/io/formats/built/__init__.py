"""Stacks that are built from raster layers and a table."""
