import json
import subprocess
import sys

import numpy as np
import pytest

from engines.errors import InputError
from engines.inference.suitability import refusal
from engines.runtime import Program
from explorer import Study
from explorer.builders.builder import refusals

# The cap leaves 500 MB above what Python and JAX have already reserved, and each case would need far more.
UNDER_A_CAP = """
import json, resource, sys
import jax, numpy
from engines.errors import InputError
from explorer import Study

jax.device_put(numpy.zeros(3)), Study.example("nile").check()
cap = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + 500_000_000
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for document in json.load(sys.stdin):
    try:
        Study.from_dict(document).check()
        print("accepted")
    except InputError as error:
        print(error)
"""


def nile(**sections):
    return Study.example("nile").to_dict() | sections


def simulated(**simulate):
    return Study.example("counts").to_dict() | {"simulate": simulate}


def recorded(series):
    return [nile()["data"] | {"series": "year", "recorded": {str(label): [1871, 1970] for label in range(series)}}]


def autoregression(states):
    return {"kind": "autoregression", "states": ["x", *(f"x{index}" for index in range(1, states))], "noise": "sigma"}


def typed(states):
    each = {f"x{index}": 1 for index in range(states)}
    return {"kind": "equations", "drift": each, "noise": each, "initial": {name: {"mean": 0, "sd": 1} for name in each}}


def too_large():
    many = {"series": "year", **nile()["data"]}  # A hundred series.
    counts = [*nile()["likelihood"], {"kind": "poisson", "column": "volume", "rate": "x"}]
    fixed = nile()["parameters"] | {f"p{index}": 1 for index in range(30)}
    return [
        ("prior: There would be 101 states, and the limit is 100.", nile(prior=autoregression(101))),
        ("prior: There would be 3,000 states", nile(prior=autoregression(3000))),
        ("prior: There would be 3,000 states", nile(prior=typed(3000))),
        ("likelihood: There would be 1,001 likelihoods", nile(likelihood=nile()["likelihood"] * 1001)),
        ("data.series: There would be 20,001 series", nile(data=recorded(20_001))),
        ("simulate.points: There would be 1,000,000,000 simulated rows", simulated(points=10**6, series=1000)),
        (
            "method.steps: There would be 100,000,100 time steps",
            nile(data=many, method={"kind": "kalman", "steps": 10**6}),
        ),
        ("method.paths: It would need about", nile(method={"kind": "kalman", "steps": 10**6, "paths": 10**4})),
        ("method.particles: It would need about", nile(method={"kind": "particle", "particles": 10**7})),
        ("method.resolution: It would need about", nile(method={"kind": "particle", "resolution": 10**5})),
        ("method.particles: It would need about", nile(data=many, method={"kind": "vsmc", "particles": 10**5})),
        ("method.chains: It would need about", nile(method={"kind": "nuts", "steps": 10**6, "chains": 64})),
        ("method.paths: It would need about", nile(method={"kind": "neural", "steps": 10**4, "paths": 10**5})),
        ("method.iterations: It must be at most", nile(method={"kind": "kalman", "iterations": 10**30})),
        (
            "forecast.particles: It would need about",
            nile(likelihood=counts, method={"kind": "particle"}, forecast={"particles": 10**6}),
        ),
        ("marginals.times: There would be 1,001 times", nile(marginals={"times": [1900] * 1001})),
        ("variations.at: There would be 101 variations", nile(variations={"of": "steps", "at": list(range(1, 102))})),
        (
            "variations.at: With particles at 10000000: It would need about",
            nile(method={"kind": "particle"}, variations={"of": "particles", "at": [10, 10**7]}),
        ),
        (
            "projections.of: There would be 32,032 fits",
            nile(parameters=fixed, projections={"points": 1001, "of": list(fixed)}),
        ),
    ]


@pytest.mark.skipif(sys.platform != "linux", reason="It reads the size of the process from /proc.")
@pytest.mark.long
def test_a_study_past_a_limit_is_refused_by_its_key_under_a_memory_cap():
    starts, documents = zip(*too_large(), strict=True)
    done = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP], input=json.dumps(documents), text=True, capture_output=True, timeout=300
    )
    assert done.returncode == 0, done.stderr[-2000:]
    for start, message in zip(starts, done.stdout.splitlines(), strict=True):
        assert message.startswith(start)
        assert "the limit is" in message or "at most" in message


def test_a_method_that_would_not_fit_is_passed_over_with_its_reason():
    study = Study.example("nile")
    study.set_data({"year": np.linspace(1871, 1970, 150_000), "volume": np.ones(150_000)})
    found = refusals(study.prepare()[0])
    assert found["kalman"] is found["auto"] is found["particle"] is None
    study.method = Study.from_dict({"method": {"kind": "particle", "proposal": "bootstrap"}}).method
    assert refusal(study.method.build(), study.prepare()[0]).endswith('the limit is 8 GB; lower "particles"')


def test_compiled_code_that_would_not_fit_is_never_run():
    outer = Program(lambda _, values: values[:, None] * values)
    assert outer(None, np.arange(3.0)).tolist()[2][2] == 4
    with pytest.raises(InputError, match=r"about 80\.0 GB of memory, and the limit is 8 GB"):
        outer.prepare(None, np.ones(10**5))
