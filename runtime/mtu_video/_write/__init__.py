"""Encoding frames, and writing them with the input's other streams."""
