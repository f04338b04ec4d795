"""The errors of each method, at its default settings, on the reference problems that it takes.

python benchmarks/accuracy.py [METHOD ...]
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from engines.methods import METHODS
from explorer import InputError, Study
from tests.support import REFERENCE, errors_of


def main(methods: list[str]) -> None:
    print("| method | problem | mean | sd | log evidence |\n|---|---|---|---|---|")
    for method in methods or [kind for kind in METHODS if kind != "auto"]:
        for case in sorted(REFERENCE.iterdir()):
            try:
                snapshot = Study.load(case / "study.toml", method).run().finish()
            except InputError:
                continue
            errors = [f"{error:.3f}".replace("nan", "") for error in errors_of(snapshot.result, case.name)]
            ending = "" if snapshot.status == "converged" else f" ({snapshot.status})"
            print(f"| `{method}` | {case.name}{ending} | {' | '.join(errors)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
