"""Floor 2: the searches. They see only a step, a value and a slope."""
