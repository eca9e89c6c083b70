"""Layer 1: searches. They see three scalars: step, value and slope."""
