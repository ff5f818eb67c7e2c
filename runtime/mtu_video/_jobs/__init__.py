"""Restoring a video in parts, so that it can be resumed and shared among workers."""
