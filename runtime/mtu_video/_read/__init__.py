"""Reading videos and images as frames with rising timestamps."""
