"""Live inputs, and the outputs that are written as they are made: URLs, pipes and recordings."""
