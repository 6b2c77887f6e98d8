"""The maps of a cloud, and the cube and maps of a forest."""
