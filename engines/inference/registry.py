"""The methods by their kind. `engines.methods` fills this in, so that no method need import another."""

from engines.inference.method import Method

METHODS: dict[str, type[Method]] = {}
