"""Linear reduced spaces, and the reduced models built on them."""
