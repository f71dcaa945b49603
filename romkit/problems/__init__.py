"""What a problem is, and the built-in ones."""
