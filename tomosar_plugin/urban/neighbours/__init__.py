"""Use the neighbours: find the surfaces that pass through a window, then which of them each pixel holds."""
