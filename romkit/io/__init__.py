"""Users' files in; fields and models out."""
