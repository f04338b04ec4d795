"""The time to read a table of dates and two columns of numbers, and to propose a model, in each format."""

import io
import time

import numpy as np
import pandas as pd

from explorer import Study


def workbook(frame: pd.DataFrame) -> bytes:
    frame.to_excel(stream := io.BytesIO(), index=False, engine="xlsxwriter")
    return stream.getvalue()


FORMATS = {
    "CSV": (lambda frame: frame.to_csv(index=False).encode(), (10**5, 10**6)),
    "Parquet": (pd.DataFrame.to_parquet, (10**5, 10**6)),
    "xlsx": (workbook, (10**4, 10**5)),
}

if __name__ == "__main__":
    for name, (write, sizes) in FORMATS.items():
        for rows in sizes:
            values = np.random.default_rng(0).normal(size=(2, rows)).round(4)
            dates = pd.date_range("2000-01-01", periods=rows, freq="min")
            content = write(pd.DataFrame({"date": dates, "y": values[0], "z": values[1]}))
            start = time.process_time()
            Study.from_data(content)
            print(f"{name}, {rows:,} rows: {time.process_time() - start:.1f} s of CPU time", flush=True)
