"""Compiled code on disk: when it is reused, when it must not be, and the folder that holds it."""

import os
import subprocess
import sys
import types
from dataclasses import dataclass

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

from engines import code_keys, disk_cache, runtime
from engines.fitting import stepping
from engines.model.discretisation.discretised import lay_out
from engines.model.discretisation.mesh import MeshPlan, initial_meshes
from engines.runtime import Program
from explorer import Study

# It prints the answer, and how many programs it lowered. Two learned parameters make the code call LAPACK.
COUNTING_SCRIPT = """
import sys, explorer, jax
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, seconds, **details: events.append(details))
result = explorer.fit(sys.argv[1])
assert jax.config.jax_compilation_cache_dir is None and not jax.config.jax_enable_x64
print(result.attrs["log_evidence"], sum(each.get("fun_name") in ("jit(_advance)", "jit(_init)") for each in events))
"""
SMALL_STUDY = """
data = { file = "nile.csv", time = "year" }
prior = { kind = "brownian", sigma = "sigma", initial = { x = { mean = 1000, sd = 500 } } }
parameters = { sigma = { start = 38, range = [0, inf] }, tau = { start = 120, prior = "HalfNormal(500)" } }
likelihood = { kind = "gaussian", column = "volume", mean = "x", sd = "tau" }
method = { kind = "kalman", accuracy = 0, paths = 0 }
"""


@pytest.fixture
def settings(monkeypatch, tmp_path):
    """JAX's, as a user who has set none has them."""
    values = {"jax_compilation_cache_dir": None, "jax_enable_compilation_cache": True}
    monkeypatch.setattr(jax, "config", types.SimpleNamespace(values=values))
    monkeypatch.delenv(disk_cache.FOLDER_VARIABLE)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return values


@pytest.fixture
def without_jax_cache():
    """Code that JAX has read from its own cache cannot be serialised again, so the two caches are never both on."""
    config, was_on = jax.config, jax.config.jax_enable_compilation_cache
    config.update("jax_enable_compilation_cache", False)
    compilation_cache.reset_cache()
    yield
    config.update("jax_enable_compilation_cache", was_on)
    compilation_cache.reset_cache()


@pytest.fixture
def folder(monkeypatch, tmp_path, without_jax_cache):
    """The cache, turned on."""
    monkeypatch.setattr(disk_cache, "folder", lambda: tmp_path)
    return tmp_path


@pytest.fixture
def source(monkeypatch, tmp_path):
    """A file that stands for the package's source."""
    (file := tmp_path / "module.py").write_text("RATE = 1")
    monkeypatch.setattr(code_keys, "_PACKAGE", tmp_path)
    start_again(monkeypatch)
    yield file
    code_keys._source_digest.cache_clear()


def start_again(monkeypatch):
    monkeypatch.setattr(code_keys, "_FILES_AT_IMPORT", code_keys._source_files())
    code_keys._source_digest.cache_clear()


def key_of(study=SMALL_STUDY, program=stepping._init, options=None, method=None, nodes=0):
    study = Study.from_toml(study) if isinstance(study, str) else study
    problem = study.prepare()[0]
    arguments = lay_out(problem, initial_meshes(problem, MeshPlan(steps=24)), nodes), np.int64(0)
    method = method or study.method.build()
    return code_keys.signature_key(program.__wrapped__, method, arguments, options or {}, jax.devices())


def written(folder):
    return {path.name: path.stat().st_ino for path in folder.iterdir()}


def python(script, *arguments, **variables):
    inherited = {key: value for key, value in os.environ.items() if not key.startswith(("JAX_", "DRIFTSCOPE_"))}
    command = [sys.executable, "-c", script, *arguments]
    return subprocess.run(command, env=inherited | variables, capture_output=True, text=True, check=True, timeout=300)


@pytest.mark.long
def test_a_second_script_neither_traces_nor_compiles(tmp_path):
    (study := tmp_path / "study.toml").write_text(SMALL_STUDY)
    first, second = (
        python(COUNTING_SCRIPT, study, XDG_CACHE_HOME=str(tmp_path), PYTHONHASHSEED=seed).stdout.split()
        for seed in "12"
    )
    assert int(first[1]) > 0 and second == [first[0], "0"]
    assert (tmp_path / "driftscope/compiled").stat().st_mode & 0o777 == 0o700


def test_whatever_the_code_depends_on_changes_the_key(source, monkeypatch):
    changes = [
        ('mean = "x"', 'mean = "1.0000001 * x"'),
        ("paths = 0", "paths = 1"),
        ("HalfNormal(500)", "HalfNormal(501)"),
        ("HalfNormal(500)", "HalfCauchy(500)"),
        ("[0, inf]", "[1, inf]"),
        ("mean = 1000", "mean = 1001"),
        ('"kalman"', '"ep"'),
    ]
    keys = [key_of(), *(key_of(SMALL_STUDY.replace(*change)) for change in changes)]
    keys += [key_of(program=stepping._summarise), key_of(options={"xla_backend_optimization_level": 1})]
    keys.append(key_of(nodes=4096))
    with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
        keys.append(key_of())
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    keys.append(key_of())
    assert None not in keys and len(set(keys)) == len(keys)


def test_the_values_of_parameters_do_not(source):
    assert key_of() == key_of(SMALL_STUDY.replace("start = 38", "start = 50")) is not None


def test_changed_source_misses(source, monkeypatch):
    before = key_of()
    source.write_text("RATE = 20")
    assert key_of() is None  # This process may be running either version.
    start_again(monkeypatch)
    assert key_of() not in (None, before)


def test_code_from_outside_the_package_has_no_key_until_it_is_lowered(source):
    study = Study.from_toml(SMALL_STUDY)

    @dataclass(frozen=True, kw_only=True)
    class Mine(type(study.method.build())):
        pass

    assert key_of(method=Mine()) is None
    assert key_of(program=Program(lambda method, discretised, seed: seed)) is None
    document = study.to_dict()
    document["likelihood"][0]["mean"] = lambda x: jax.scipy.special.erf(x)
    assert key_of(Study.from_dict(document)) is None


def test_a_users_function_is_known_by_its_lowered_code(folder):
    def total(weights):
        return float(Program(lambda _, x: {"total": jnp.sum(weights * x)})(None, np.ones(5000))["total"])

    weights = np.arange(5000.0)
    assert total(weights) == weights.sum()
    first = written(folder)
    assert total(weights.copy()) == weights.sum() and written(folder) == first and len(first) == 1
    weights = np.where(weights == 2500, 0, weights)
    assert total(weights) == weights.sum()
    for index in (0, 1):  # Were the unused argument dropped, these two would read the same.
        assert float(Program(lambda index, *pair: -pair[index])(index, np.array(0.0), np.array(1.0))) == -index


def test_an_output_whose_structure_cannot_be_pickled_is_traced_again(folder, monkeypatch):
    monkeypatch.setattr(runtime, "signature_key", lambda *call: "network")

    def layer():
        return Program(lambda _, seed: eqx.nn.Linear(2, 3, key=jax.random.key(seed)))(None, np.int64(0))

    first, entries = layer(), written(folder)
    second = layer()
    assert written(folder) == entries and jax.tree.structure(second) == jax.tree.structure(first)
    np.testing.assert_array_equal(second.weight, first.weight)


@pytest.mark.parametrize("damage", [lambda old: b"", lambda old: old[:-100], lambda old: old[:-100] + bytes(100)])
def test_a_damaged_entry_is_replaced(folder, damage, recwarn):
    def double():
        return float(Program(lambda _, x: 2 * x)(None, np.array(3.0)))

    double()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert double() == 6
    mended = written(folder)
    assert disk_cache.read(folder, entry.name.removesuffix("-cache"))
    assert double() == 6 and written(folder) == mended and len(mended) == 1 and not recwarn


def test_a_folder_that_cannot_be_written_costs_one_warning(folder, caplog):
    folder.rmdir()
    for factor in (2, 3):
        assert float(Program(lambda factor, x: factor * x)(factor, np.array(1.0))) == factor
    assert caplog.text.count("Compiled code will not be kept") == 1


@pytest.mark.long
@pytest.mark.parametrize("is_late", [False, True])
def test_the_option_for_small_loops_is_set_before_jax_starts_or_said_to_be_lost(is_late):
    lines = ["import explorer", "import os, jax; print(os.environ['XLA_FLAGS']); jax.devices()"]
    use = "from engines.runtime import Program; [Program(lambda _, x: x)(None, jax.numpy.ones(1)) for _ in 'ab']"
    done = python("\n".join([*(lines[::-1] if is_late else lines), use]), XLA_FLAGS="", DRIFTSCOPE_CACHE="off")
    is_needed = jax.__version_info__ < (0, 12)
    assert ("small_while_loop" in done.stdout) == (is_needed and not is_late)
    assert done.stderr.count("JAX had started before") == (is_needed and is_late)


@pytest.mark.long
def test_a_simple_run_imports_no_library_that_it_does_not_use(tmp_path):
    script = "import sys, explorer.cli; explorer.cli.main(); print(*filter(sys.modules.get, sys.modules))"
    imported = set(python(script, "run", "coal", "--out", tmp_path / "coal.nc", DRIFTSCOPE_CACHE="off").stdout.split())
    assert (tmp_path / "coal.nc").exists()
    assert not imported & {"dask", "numpyro", "optax", "equinox", "scipy.stats", "scipy.special"}


def test_it_can_be_moved_or_turned_off(settings, monkeypatch, tmp_path):
    monkeypatch.setenv(disk_cache.FOLDER_VARIABLE, "off")
    assert disk_cache.folder() is None and not list(tmp_path.iterdir())
    monkeypatch.setenv(disk_cache.FOLDER_VARIABLE, str(tmp_path / "mine"))
    assert disk_cache.folder() == tmp_path / "mine/compiled"
    assert settings["jax_compilation_cache_dir"] is None


@pytest.mark.parametrize("own", [{"jax_compilation_cache_dir": "elsewhere"}, {"jax_enable_compilation_cache": False}])
def test_the_callers_own_settings_stand(settings, own, tmp_path):
    settings |= own
    before = dict(settings)
    assert disk_cache.folder() is None and settings == before and not list(tmp_path.iterdir())


@pytest.mark.parametrize("fault", ["owner", "open", "open parent", "link", "file"])
def test_a_folder_that_is_not_private_is_refused(settings, fault, tmp_path, monkeypatch, caplog):
    (parent := tmp_path / "driftscope").mkdir(0o700)
    folder = parent / "compiled"
    if fault == "link":
        folder.symlink_to(tmp_path)
    elif fault == "file":
        folder.touch()
    else:
        folder.mkdir(0o700)
    if fault == "owner":
        monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    elif fault.startswith("open"):
        (folder if fault == "open" else parent).chmod(0o777)
    assert disk_cache.folder() is None and settings["jax_compilation_cache_dir"] is None
    assert "Compiled code will not be kept" in caplog.text


def test_pruning_keeps_what_was_used_last(tmp_path):
    for name, (read, written) in {"a-cache": (50, 1), "b-cache": (2, 2), "c-cache": (3, 3), "notes": (0, 0)}.items():
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (read, written))
    disk_cache.prune(tmp_path, 250)
    assert sorted(os.listdir(tmp_path)) == ["a-cache", "c-cache", "notes"]
