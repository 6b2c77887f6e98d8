"""Geocoded single-look images that come one to a file, with their orbits: OPERA and NISAR."""
