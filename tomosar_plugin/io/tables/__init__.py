"""The table of acquisitions: dates, baselines and temperatures."""
