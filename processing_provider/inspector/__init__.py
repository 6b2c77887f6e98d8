"""The profile inspector: click on the map, and a dock shows what the pixel there holds."""
