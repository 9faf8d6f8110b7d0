import signal

import jax
import pytest
from hypothesis import settings

import jaxfrac as jf
from jaxfrac.backends.fused.runtime import cpu

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def decay():
    return jf.Model.from_equations({"y": "-k*y"}, {"k": 1})


@pytest.fixture
def eco():
    model = jf.models.eco_epidemic
    return jf.Problem(model, y0=(30, 5, 10), order=0.85, dt=0.01, scheme="piecewise_constant")


@pytest.fixture
def no_compiling(monkeypatch):
    """Fail the test if a job gets as far as compiling its kernel."""

    def refuse(*args):
        raise AssertionError("bad input reached the compiler")

    monkeypatch.setattr("jaxfrac.backends.xla.backend._compiled", refuse)
    monkeypatch.setattr("jaxfrac.backends.xla.backend._one", refuse)
    monkeypatch.setattr("jaxfrac.backends.fused.backend._lowered", refuse)


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_is_heard():
    """A suite that a script starts in the background inherits an ignored SIGINT.

    The tests of Ctrl-C would then wait for hours, on runs that nothing interrupts.
    """
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.fixture(autouse=True, scope="session")
def own_cache(tmp_path_factory):
    """Keep what the command compiles out of the user's cache."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def compilations(monkeypatch):
    """A list that gains an item whenever either back end compiles."""
    seen, loaded = [], cpu.loaded
    monkeypatch.setattr(cpu, "loaded", lambda *args: seen.append(args[1]) or loaded(*args))

    def listen(event, duration, **_):
        seen.extend([duration] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
