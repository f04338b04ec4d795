"""How often the search for a better model gives a season to a random walk, which should be at most 1 time in 20.

Run it as `python benchmarks/suggestions.py [WALKS]`. The walks differ in length, noise, spacing and kind of time.
"""

import sys
import time

import numpy as np
import pandas as pd

import explorer


def walk(seed: int) -> explorer.Study:
    generator = np.random.default_rng(seed)
    rows = int(generator.choice([40, 100, 300, 1000]))
    steps = generator.exponential(size=rows) if seed % 4 == 3 else np.ones(rows)
    noise = generator.choice([0, 0.3, 1, 3]) * generator.normal(size=rows)
    values = np.cumsum(np.sqrt(steps) * generator.normal(size=rows)) + noise
    dates = {0: "MS", 1: "D"}.get(seed % 4)
    times = pd.date_range("1930-01-01", periods=rows, freq=dates) if dates else np.cumsum(steps)
    return explorer.Study.from_data({"time": times, "y": values}, "y", time="time")


def main(count: int) -> int:
    seasonal, began = 0, time.process_time()
    for seed in range(count):
        best = explorer.suggest(walk(seed)).best
        if best.periods:
            seasonal += 1
            print(f"Walk {seed}: {best.title} ({best.gain:+.1f})", flush=True)
    print(f"{seasonal} of {count} walks got a season. A search took {(time.process_time() - began) / count:.2f} s.")
    return int(seasonal > count / 20)


if __name__ == "__main__":
    sys.exit(main(int(sys.argv[1]) if len(sys.argv) > 1 else 200))
