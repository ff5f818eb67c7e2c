"""Sharing jobs among the workers of a Dask cluster."""
