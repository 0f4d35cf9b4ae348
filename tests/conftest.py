import gc
import os
import re
import time
import warnings
from pathlib import Path

import jax
import pytest
from hypothesis import settings

import lsm
from tests import cohorts

os.environ["LSM_CACHE_DIR"] = ""  # The tests leave the user's own cache alone.
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing and lowering are half of the time. These spare them work that no test reads.
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


# Files that share fits or compiled shapes go to one worker, so that each is made once.
TOGETHER = {
    "two states": r"cli/|report/|test_(saving|pipeline|diagnostics|honesty|tree|pooling)",
    "deaths": r"analysis/test_(calendar_time|endings|nudges)",
    "flares": r"studies/test_(study|batches|workers)",
}


def pytest_addoption(parser):
    parser.addoption("--share", metavar="K/N", help="run the Kth of N shares of the files, from 1")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    files = [item.nodeid.partition("::")[0] for item in items]
    grouped = config.option.markexpr.startswith("not slow")  # A slow file is work enough.
    for item, file in zip(items, files, strict=True):
        groups = (name for name, kind in TOGETHER.items() if grouped and re.search(kind, file))
        item.add_marker(pytest.mark.xdist_group(next(groups, file)))
    if config.option.share:
        own, count = map(int, config.option.share.split("/"))
        places = {file: place for place, file in enumerate(sorted(set(files)))}
        items[:] = [
            x for x, file in zip(items, files, strict=True) if places[file] % count == own - 1
        ]


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory, worker_id):
    """Compiling is most of the time, so the workers of one run share their results."""
    base = tmp_path_factory.getbasetemp()
    folder = (base if worker_id == "master" else base.parent) / "compiled"
    jax.config.update(
        "jax_compilation_cache_dir", os.environ.get("JAX_COMPILATION_CACHE_DIR", str(folder))
    )
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(autouse=True)
def room_for_compiled_code():
    """Linux allows a process 65,530 memory maps, and XLA crashes when its programs use them up."""
    maps, start = Path("/proc/self/maps"), time.monotonic()
    yield
    busy = time.monotonic() - start > 0.3  # Counting takes too long to follow every test.
    if busy and maps.exists() and maps.read_text().count("\n") > 35_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def float64():
    """For tests of the core. The table layer is tested under JAX's default, float32."""
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def visits():
    return lsm.read_visits(cohorts.two_states(), measures=["x"])


@pytest.fixture(scope="session")
def fitted(visits):
    return lsm.fit(visits, 2)


@pytest.fixture(scope="session")
def analysis(visits, fitted):
    return lsm.analyze(visits, fitted, utility="-next.x", criterion=lsm.Discounted(0.8))


@pytest.fixture
def unwarned():
    """For tests whose subject is not the warnings. They stay on the results."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lsm.ResultWarning)
        yield
