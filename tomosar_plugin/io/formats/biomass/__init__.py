"""ESA BIOMASS L1c (STA) stacks: a folder for each pass."""
