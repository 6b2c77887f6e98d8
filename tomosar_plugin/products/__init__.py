"""What is made of a city's points: outliers, offsets between clouds, buildings and motion series."""
