"""Open, import, build, simulate, crop, check and calibrate a stack."""
