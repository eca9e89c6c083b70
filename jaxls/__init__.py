"""Line searches for JAX."""
