"""Errors, files and the platform. Every other layer builds on these."""
