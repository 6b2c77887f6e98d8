"""A forest's profiles, cube, height maps and sections."""
