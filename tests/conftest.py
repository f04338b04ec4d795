"""Settings for the whole run."""

import atexit
import gc
import os
import shutil
import tempfile

import pytest

# The workers, servers and commands of one run share compiled code, through a folder that lasts as long as the run.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="driftscope-tests-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0.1")

os.environ["DRIFTSCOPE_CACHE"] = "off"  # No test writes to the user's own cache.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Its idle threads spin, on the core that the other worker needs.

# Most of the run goes on tracing and compiling, so machine code is optimised lightly, and only where it runs for long.
UNOPTIMISED = "--xla_backend_optimization_level=0"
LABORIOUS = {"grid", "moments", "neural", "nuts", "particle", "slice"}
os.environ.setdefault("XLA_FLAGS", f"{UNOPTIMISED} --xla_llvm_disable_expensive_passes=true")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(100_000, 50, 100)


@pytest.fixture(autouse=True, scope="session")
def optimise_the_laborious_methods():
    from engines.runtime import Program  # After the flags are set.

    usual = Program._options

    def options(program, static):
        kind = getattr(static[0] if isinstance(static, tuple) else static, "kind", "")
        is_hot = kind in LABORIOUS and program.__wrapped__.__name__ != "_init"
        return usual(program, static) | ({"xla_backend_optimization_level": 1} if is_hot else {})

    with pytest.MonkeyPatch.context() as patch:
        if UNOPTIMISED in os.environ["XLA_FLAGS"]:
            patch.setattr(Program, "_options", options)
        yield


def pytest_collection_modifyitems(items):
    """The slow files first, so that both workers end together."""
    items.sort(key=lambda item: (item.path.parent.name != "methods", item.path.parent.name != "browser"))


def fail_if_skipped(report):
    """In CI every test must run: a skip there means that something, such as the browser, was not installed."""
    if os.environ.get("CI", "").lower() == "true" and report.skipped and not hasattr(report, "wasxfail"):
        path, line, reason = report.longrepr
        report.outcome = "failed"
        report.longrepr = f"{path}:{line}: no test may be skipped in CI. {reason}"
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    return fail_if_skipped((yield))


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report():
    return fail_if_skipped((yield))
