"""HTML reports, charts and pictures."""
