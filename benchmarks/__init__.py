"""Benchmarks of jaxls beside its peers. Run each as `python -m benchmarks.<name>`."""
