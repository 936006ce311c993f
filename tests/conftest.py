import gc
import os
from pathlib import Path

os.environ["JAX_PLATFORMS"] = "cpu"
os.environ["MPLBACKEND"] = "agg"
# Most of a test's time is compiling. So all processes share their programs, and later runs too.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path(__file__).parents[1] / ".jax_cache"))
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")  # Only a profiler reads them.

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--as-shipped", action="store_true", help="treat every test as so marked")


def pytest_configure(config):
    # Most tests keep their runs short, and compare them with the exact transient.
    config.addinivalue_line("filterwarnings", "ignore:burn_in=.* is too short:UserWarning")
    # JAX compiles anew if it meets a program that another process is still writing.
    config.addinivalue_line("filterwarnings", "ignore:Error reading persistent compilation cache")


def pytest_collection_finish():
    gc.freeze()  # Otherwise every full collection would go through all the libraries' objects.


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """Quick tests compile cheaply. A fixture would come too late for those of a whole module."""
    from programs import compiled_cheaply

    marks = {mark.name for mark in item.iter_markers()}
    if marks & {"slow", "as_shipped"} or item.config.getoption("as_shipped"):
        return (yield)
    with compiled_cheaply():
        return (yield)


@pytest.fixture
def dtrt_command(capsys, tmp_path, monkeypatch):
    """Run the command in this process, in an empty folder: gives (status, stdout, stderr)."""
    import shlex

    from dtrt_jax import cli

    monkeypatch.chdir(tmp_path)

    def run(line):
        status = cli.run(shlex.split(line))
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def computed(monkeypatch):
    """The size of each batch that is really run."""
    from dtrt_jax.sweep.worker import Worker

    sizes, run = [], Worker.run
    monkeypatch.setattr(Worker, "run", lambda self, b: sizes.append(b.runs.size) or run(self, b))
    return sizes
