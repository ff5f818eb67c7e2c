"""What our other packages may import from here. It is not public, and can change in any release."""
