"""Pictures. They stand above all four layers, and nothing there imports them."""
