"""What a likelihood keeps when the user changes its family."""

from typing import Any

from explorer.session import formulas

# Each table has one meaning, and the key that holds it in each kind.
_SHARED = (
    {"gaussian": "mean", "student_t": "mean", "gamma": "mean", "log_normal": "median"},
    {"gaussian": "sd", "student_t": "scale"},
    {"gaussian": "censored", "log_normal": "censored"},
    {"poisson": "rate", "negative_binomial": "rate"},
    {"poisson": "exposure", "negative_binomial": "exposure"},
)


def carry_over(old: Any, new: Any) -> None:
    """Give the builder `new`, which has its column, those settings of any `old` one that mean the same in both."""
    if new.settings.kind == "density":
        values = new.values()
        column = values["column"] if values["column"].isidentifier() else f"`{values['column']}`"
        new.param.update(log_density=formulas.with_names(values["log_density"], {"y": column}))
    for keys in _SHARED:
        if old is not None and old.settings.kind in keys and new.settings.kind in keys:
            setattr(new, keys[new.settings.kind], getattr(old, keys[old.settings.kind]))
