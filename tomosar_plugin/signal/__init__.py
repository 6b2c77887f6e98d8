"""The signal model that cities, forests and calibration share, and the building blocks of the kernels."""
