"""Stacks in GAMMA's format: its own RSLCs, and SNAP's export for StaMPS."""
