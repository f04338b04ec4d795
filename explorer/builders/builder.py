"""A Param class for any kind of settings, derived from its fields."""

import copy
import inspect
import math
from functools import cache
from typing import Any, ClassVar

import param

from engines.errors import InputError, suggest
from engines.inference.method import Method
from engines.inference.suitability import refusal
from engines.methods import METHODS
from engines.model.likelihoods import LIKELIHOODS
from engines.model.priors import PRIORS
from engines.settings import Settings, Spec, as_mapping

KINDS: dict[str, dict[str, Any]] = {"prior": PRIORS, "likelihood": LIKELIHOODS, "method": METHODS}

# Param keeps `name` for itself.
_ATTRIBUTES = {"name": "table_name"}


def attribute(key: str) -> str:
    """The attribute of a builder that holds the study file's `key`."""
    return _ATTRIBUTES.get(key, key)


class Builder(param.Parameterized):
    """One table of a study file, while it is edited. It may hold invalid values; `build` refuses them."""

    settings: ClassVar[type[Settings]]

    def __setattr__(self, key: str, value: Any) -> None:
        if not key.startswith("_") and key not in type(self).param:
            raise InputError(f"Unknown key {key!r}.{suggest(key, map(attribute, self.settings.specs()))}")
        super().__setattr__(key, value)

    def values(self) -> dict[str, Any]:
        """Its present values by their keys, unchecked."""
        return {key: getattr(self, attribute(key)) for key in self.settings.specs()}

    def build(self) -> Any:
        """The checked, frozen settings. An invalid value raises `InputError`."""
        return self.settings(**self.values())

    def table(self) -> dict[str, Any]:
        """What a study file needs to say: the kind, and every value that is not the default."""
        specs, built = self.settings.specs(), self.build()
        kind = {"kind": built.kind} if "kind" not in specs and hasattr(built, "kind") else {}
        return kind | {key: getattr(built, key) for key, spec in specs.items() if getattr(built, key) != spec.default}


def _parameter(spec: Spec) -> param.Parameter:
    default = copy.deepcopy(spec.default if spec.example is None else spec.example)
    common: dict[str, Any] = {"default": default, "doc": spec.doc}
    if spec.form == "boolean":
        return param.Boolean(**common)
    if spec.choices:
        choices = [None, *spec.choices] if default is None else list(spec.choices)
        return param.Selector(objects=choices, **common)
    if spec.form in ("integer", "number"):
        limits: Any = tuple(None if math.isinf(limit) else limit for limit in (spec.low, spec.high))
        number = param.Integer if spec.form == "integer" else param.Number
        return number(softbounds=limits, allow_None=True, **common)
    return param.Parameter(instantiate=True, **common)


@cache
def builder_class(settings: Any) -> type[Builder]:
    """The builder for a subclass of `Settings`, with a Param parameter for each of its keys."""
    fields = {attribute(key): _parameter(spec) for key, spec in settings.specs().items()}
    return type(settings.__name__, (Builder,), {**fields, "settings": settings, "__doc__": inspect.getdoc(settings)})


def from_table(settings: Any, table: Any) -> Builder:
    """A builder with the values of a study file's table, which must be complete and well formed."""
    checked = settings.from_table(table)
    return builder_class(settings)(**{attribute(key): getattr(checked, key) for key in settings.specs()})


def settings_of(section: str, kind: Any) -> Any:
    """The class for a `kind` of "prior", "likelihood" or "method"."""
    kinds = KINDS[section]
    if kind is None:
        raise InputError(f"Give the kind of {section}.{suggest('', kinds)}", ("kind",))
    if not isinstance(kind, str) or kind not in kinds:
        raise InputError(f"There is no {section} {kind!r}.{suggest(str(kind), kinds)}", ("kind",))
    return kinds[kind]


def of_kind(section: str, table: Any) -> Builder:
    """The same as `from_table`, for a table that says its own `kind`."""
    values = dict(as_mapping(table))
    return from_table(settings_of(section, values.pop("kind", "auto" if section == "method" else None)), values)


def refusals(problem: Any) -> dict[str, str | None]:
    """For each kind of method, why it cannot take `problem`; None if it can."""
    methods: list[Method] = [method() for method in METHODS.values()]
    return {method.kind: refusal(method, problem) for method in methods}
