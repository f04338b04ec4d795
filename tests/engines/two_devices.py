"""A script for `test_devices`. JAX's default device stands for a GPU, and a second host device for the CPU."""

import warnings

import jax
from jax._src import compiler

import explorer
from explorer.background.inspector import inspect

GPU, CPU = jax.devices()
jax.devices = lambda backend=None: [CPU] if backend == "cpu" else [GPU]
compile_code, used = compiler.compile_or_get_cached, set()


def recording(backend, computation, devices, *rest, **keys):
    used.update(devices.flat)
    return compile_code(backend, computation, devices, *rest, **keys)


def devices_used(name, device, **sections):
    used.clear()
    document = explorer.Study.example(name).to_dict() | sections
    study = explorer.Study.from_dict(document | {"method": {**document["method"], "device": device}})
    study.preview()
    assert inspect(study).error is None
    run = study.run()
    for snapshot in run:
        assert jax.config.jax_default_device is None  # The caller's own code is not moved.
        result = snapshot.result
    assert set(sections) - {"simulate"} <= set(result.children)
    run.marginals([result["path"]["time"].values[3]])
    explorer.summary(result)
    return set(used)


compiler.compile_or_get_cached = recording
warnings.simplefilter("ignore")
assert devices_used("nile", "cpu", simulate={}, forecast={}, residuals={}, projections={"points": 3}) == {CPU}
assert devices_used("coal", "cpu", forecast={}) == {CPU}
assert devices_used("nile", "auto", simulate={}) == {GPU}  # The code for one device is not used for the other.
