"""Floor 5: pictures of results."""
