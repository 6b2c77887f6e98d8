"""A stack of any origin: its description, its layer and its pixels."""
