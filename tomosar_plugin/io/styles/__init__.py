"""QGIS layer styles."""
