"""The path to a GPU, as far as it can be followed without one."""

import os
import re
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

from engines.fitting import stepping
from engines.inference.capabilities import Precomputes
from engines.inference.gaussian import method as gaussian
from engines.methods import METHODS
from explorer import InputError, Study, cli
from tests.support import make_study, run, with_method

MODEL = """
data = { file = "data.csv", time = "time", window = [0, 4] }
parameters = { tau = { start = 0.3, prior = "LogNormal(0, 1)" } }
likelihood = [{ kind = "gaussian", column = "y", mean = "x", sd = "tau" }]
prior = { kind = "equations", drift = { x = "-x" }, noise = { x = 0.6 }, initial = { x = { mean = 0, sd = 0.5 } } }
"""
SETTINGS = {"kalman": {"sweep": "parallel", "steps": 4, "accuracy": 0}, "neural": {"simulated": 0}}


def study_for(kind):
    if kind.startswith("mle"):
        study = Study.example("ridgecrest_hawkes")
        study.parameters["beta"].learn = kind == "mle"
        return study
    study = make_study(MODEL, data={"time": [1, 2, 3], "y": [0.3, -0.2, 0.5]})
    return with_method(study, kind=kind, **SETTINGS.get(kind, {}))


@pytest.mark.parametrize("kind", [*(kind for kind in METHODS if kind != "auto"), "mle with a fixed decay"])
@pytest.mark.long
def test_a_chunk_of_steps_lowers_for_cuda_and_never_calls_the_host(kind):
    running, seed = study_for(kind).run(), np.int64(0)
    method, discretised = running.method, running._lay_out(None)
    with jax.enable_x64(True):
        if isinstance(method, Precomputes) and method.derives(discretised):
            discretised = replace(discretised, derived=jax.eval_shape(method.derive, discretised))
        state = jax.eval_shape(partial(stepping._init.__wrapped__, method), discretised, seed)
        leaves, structure = jax.tree.flatten((discretised, state, seed, seed, seed))

        def chunk(*leaves):
            return jax.tree.leaves(stepping._advance.__wrapped__(method, *jax.tree.unflatten(structure, leaves)))

        module = jax.export.export(jax.jit(chunk), platforms=["cuda"])(*leaves).mlir_module()
    assert "stablehlo.while" in module
    assert not re.findall(r"callback|lapack|stablehlo\.(?:infeed|outfeed|send|recv)|annotate_device_placement", module)


def test_an_accelerator_gets_the_parallel_sweep(monkeypatch):
    assert METHODS["ep"](device="cpu").passes is gaussian.SEQUENTIAL
    monkeypatch.setattr(gaussian, "find_device", lambda choice: type("Device", (), {"platform": "gpu"}))
    assert METHODS["ep"]().passes is gaussian.PARALLEL
    assert METHODS["ep"](sweep="sequential").passes is gaussian.SEQUENTIAL


def test_a_chosen_device_is_used_and_a_missing_one_is_refused(tmp_path, capsys):
    study = with_method(study_for("kalman"), device="cpu")
    study.parameters["tau"].learn = False
    assert study.run().method.device == "cpu" and run(study).attrs["device"] == "CPU"
    if jax.default_backend() == "cpu":
        with pytest.raises(InputError, match="finds no GPU") as caught:
            with_method(study, device="gpu").check()
        assert caught.value.where == ("method", "device")
        assert cli.main(["run", "nile", "--device", "gpu", "--out", str(tmp_path / "out.nc")]) == 1
        assert "finds no GPU" in capsys.readouterr().err


@pytest.mark.long
def test_choosing_the_cpu_keeps_all_the_work_off_the_default_device():
    flags = f"{os.environ.get('XLA_FLAGS', '')} --xla_force_host_platform_device_count=2"
    environment = os.environ | {"XLA_FLAGS": flags, "JAX_PLATFORMS": "cpu", "DRIFTSCOPE_CACHE": "off"}
    script = Path(__file__).with_name("two_devices.py")
    done = subprocess.run([sys.executable, script], env=environment, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize(
    ("given", "expected"),
    [({}, "false"), ({"XLA_PYTHON_CLIENT_PREALLOCATE": "true"}, "true"), ({"XLA_CLIENT_MEM_FRACTION": ".3"}, "None")],
)
def test_gpu_memory_is_not_preallocated_unless_the_user_has_chosen(given, expected):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("XLA_")} | given
    code = "import os, explorer; print(os.environ.get('XLA_PYTHON_CLIENT_PREALLOCATE'))"
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).strip() == expected
