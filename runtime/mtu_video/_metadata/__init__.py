"""What a file holds beside its pixels, and how that reaches the output."""
