"""Text files, dates and XML as people and processors write them."""
