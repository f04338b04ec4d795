"""The prior of a study that has none."""

from dataclasses import dataclass

from engines.model.diffusion import Diffusion, Prior


@dataclass(frozen=True, kw_only=True)
class Absent(Prior):
    """No hidden process: the events of a Hawkes likelihood depend on their own past alone."""

    kind = "none"
    title = "None: a Hawkes process alone"

    def build(self) -> Diffusion:
        return Diffusion((), (), (), (), (), ())
