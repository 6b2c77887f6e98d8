"""Rasters through GDAL, and HDF5."""
