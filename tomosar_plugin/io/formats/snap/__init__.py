"""SNAP's BEAM-DIMAP products."""
