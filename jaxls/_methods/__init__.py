"""Layer 4: methods. They choose the directions to search along."""
