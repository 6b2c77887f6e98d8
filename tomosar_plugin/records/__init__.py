"""Frozen records and the few protocols that every other package shares."""
