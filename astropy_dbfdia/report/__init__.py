"""One HTML page that tells whether a subtraction or a series worked, and what changed."""
