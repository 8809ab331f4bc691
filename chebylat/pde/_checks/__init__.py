"""Whether a problem is well posed and its result can be trusted, and the errors if not."""
