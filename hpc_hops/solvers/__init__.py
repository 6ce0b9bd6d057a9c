"""Matrix and start vectors in, response out."""
