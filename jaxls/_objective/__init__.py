"""Floor 2: the user's function: tracing, derivatives and reuse of compiled code."""
