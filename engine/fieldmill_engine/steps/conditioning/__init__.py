"""Conditional simulation by kriging."""
