import jax
import pytest


@pytest.fixture(autouse=True)
def _with_caches():
    """Leak checking switches off the caches whose effects these tests look for."""
    with jax.check_tracer_leaks(False):
        yield


@pytest.fixture
def compilations():
    """A list that grows with each program that XLA compiles."""
    events = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
