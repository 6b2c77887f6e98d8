"""A registry of stack formats, and one reader for each."""
