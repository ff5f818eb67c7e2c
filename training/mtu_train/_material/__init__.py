"""The user's pictures and videos: finding, checking and reading them."""
