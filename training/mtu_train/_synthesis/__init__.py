"""Making training clips from that material."""
