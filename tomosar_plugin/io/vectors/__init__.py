"""Vector layers: footprints in, GeoPackages and CityJSON out."""
