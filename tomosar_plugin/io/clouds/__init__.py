"""Point clouds, and the vector layers that are made from them."""
