"""Measuring what a model gains."""
