"""The posterior mean of a log-Gaussian Cox process on 1,000 steps, from one draw of events, to 0.05 sd (rms)."""

import numpy as np
import scipy.signal

STEPS, END, LEVEL, SD = 1000, 10.0, 2.75, 0.5**0.5
TIMES, KEPT = np.linspace(0, END, STEPS + 1), np.exp(-END / STEPS)
WARMUP, DRAWS = 200, 400


def events():
    """At the nodes, so that both sides have the same thousand steps."""
    generator = np.random.default_rng(1)
    noise = generator.normal(size=STEPS + 1) * SD * np.append(1, np.full(STEPS, np.sqrt(1 - KEPT**2)))
    rate = np.exp(LEVEL + scipy.signal.lfilter([1], [1, -KEPT], noise))
    return generator.poisson(np.where((TIMES > 0) & (TIMES < END), 200 * rate / rate.sum(), 0.0))


def study(**method):
    from explorer import Study

    prior = {"kind": "equations", "drift": {"x": f"{LEVEL} - x"}, "noise": {"x": "1"}}
    prior["initial"] = {"x": {"mean": LEVEL, "sd": SD}}
    made = Study.from_dict({"prior": prior, "likelihood": {"kind": "cox", "intensity": "exp(x)"}, "method": method})
    made.set_data(np.repeat(TIMES, events()), window=[0, END])
    return made


def at_nodes(result, name):
    return np.interp(TIMES, result["path"]["time"].values, result["path"][name].values[:, 0])


def ours():
    from explorer import fit

    made = study(kind="ep", steps=STEPS, accuracy=0, paths=0)
    yield lambda seed: at_nodes(fit(made), "mean")


def peer():
    import jax
    import jax.numpy as jnp
    from numpyro.infer.hmc import hmc

    jax.config.update("jax_enable_x64", True)
    scales, counts = SD * np.append(1, np.full(STEPS, np.sqrt(1 - KEPT**2))), events()
    weights, growth = np.r_[0.5, np.ones(STEPS - 1), 0.5] * END / STEPS, KEPT ** -np.arange(STEPS + 1)

    def path(noise):
        return LEVEL + jnp.cumsum(noise * scales * growth) / growth

    def potential(noise):
        return noise @ noise / 2 - counts @ path(noise) + weights @ jnp.exp(path(noise))

    @jax.jit
    def mean(seed):
        begin, step = hmc(potential, algo="NUTS")
        state = begin(jnp.zeros(STEPS + 1), WARMUP, rng_key=jax.random.key(seed))
        draws = jax.lax.scan(lambda state, _: (state := step(state), state.z), state, length=WARMUP + DRAWS)[1]
        return path(draws[WARMUP:].mean(axis=0))

    yield lambda seed: np.asarray(mean(seed))


def judge(ours, peer):
    from explorer import fit

    exact = fit(study(kind="grid", steps=STEPS))
    errors = (
        np.sqrt(np.mean(((each - at_nodes(exact, "mean")) / at_nodes(exact, "sd")) ** 2)) for each in (ours, peer)
    )
    return dict(zip(("rms_error", "peer_rms_error"), errors, strict=True)) | {"events": int(events().sum())}
