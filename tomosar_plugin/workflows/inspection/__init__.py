"""Look into a stack, a pixel or a place."""
