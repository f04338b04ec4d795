"""A class on one server, on loopback: its time against the same visitors in single file, and its memory afterwards.

Each visitor asks for the page, connects as a browser does, presses Run, and stays until the projections are done.
Each has a window of a different length, and the mean that reaches its plot is compared with that of `fit`.
The visits after those two rounds come ten at a time, and close their tabs while the fit is running.
"""

import argparse
import asyncio
import base64
import itertools
import json
import re
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import psutil
from tornado.httpclient import AsyncHTTPClient, HTTPRequest
from tornado.websocket import websocket_connect

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from benchmarks.rows.page import serving
from explorer import Study, fit
from explorer.exports import link
from explorer.panels.chrome.transport import WAITING
from explorer.samples import OPENING_EXAMPLE

PATIENCE = 600
SETTLING_SECONDS = 6  # For closed tabs to be noticed.


class Task(NamedTuple):
    """A visitor's link, and the right answer."""

    link: str
    time: np.ndarray
    mean: np.ndarray


def task(number: int) -> Task:
    study = Study.example(OPENING_EXAMPLE)
    start, end = study.data[0].window
    study.data[0].window = [start, end + number / 10]
    path = fit(study)["path"].to_dataset().isel(state=0)
    return Task(link.pack(study.to_toml()), path["time"].values, path["mean"].values)


class Tab:
    """Bokeh's protocol and the page's frames, without a browser, which would cost more than the server."""

    def __init__(self) -> None:
        self.tree: list[Any] = ["div", "", {}, []]
        self.arrays: dict[str, str] = {}
        self.has_waited, self._numbers, self._model = False, itertools.count(1), ""

    async def open(self, port: int, study: str) -> None:
        page = await AsyncHTTPClient(max_clients=1000).fetch(
            f"http://127.0.0.1:{port}/apps?{link.KEY}={study}", connect_timeout=PATIENCE, request_timeout=PATIENCE
        )
        token = re.findall(r'"token":\s*"([^"]+)"', page.body.decode())[0]
        request = HTTPRequest(f"ws://127.0.0.1:{port}/apps/ws", connect_timeout=PATIENCE, request_timeout=PATIENCE)
        self.socket = await websocket_connect(request, subprotocols=["bokeh", token], max_message_size=2**30)
        await self.receive()
        await self._send("PULL-DOC-REQ", {})
        while await self.receive() != "PULL-DOC-REPLY":
            pass
        await self._event("document_ready")
        await self._tell("greet")
        while not self.says("Ready"):
            await self.receive()

    def nodes(self, node: list[Any] | None = None) -> Iterator[list[Any]]:
        """Each is a tag, a key, attributes and children."""
        yield (node := node or self.tree)
        for child in node[3]:
            if not isinstance(child, str):
                yield from self.nodes(child)

    async def press(self, label: str) -> None:
        await self._tell("press", next(node[2]["at"] for node in self.nodes() if node[3] == [label]))

    def says(self, words: str) -> bool:
        return any(words in "".join(node[3]) for node in self.nodes() if node[2].get("role") == "status")

    def line(self, label: str, layer: str) -> list[np.ndarray]:
        chart = next(node[2]["chart"] for node in self.nodes() if node[2].get("chart", {}).get("y_label") == label)
        columns = next(each["columns"] for each in chart["layers"] if each["name"] == layer)
        return [np.frombuffer(base64.b64decode(self.arrays[name])) for name in columns]

    async def receive(self) -> str:
        header, _, content = [await self._message() for _ in range(3)]
        header = json.loads(header)
        for _ in range(2 * header.get("num_buffers", 0)):
            await self._message()
        content = json.loads(content, object_hook=self._note)
        assert header["msgtype"] != "ERROR", content
        return header["msgtype"]

    def _note(self, part: dict[str, Any]) -> dict[str, Any]:
        if str(part.get("name")).endswith("ReactiveESM") and "id" in part:
            self._model = part["id"]
        text = part["new"] if part.get("attr") == "frame" else part.get("frame")
        if text and isinstance(text, str):
            frame = json.loads(text)
            self.tree, self.arrays = frame["tree"], self.arrays | frame["new_arrays"]
            self.has_waited |= self.says(WAITING)
        return part

    async def _message(self) -> Any:
        message = await self.socket.read_message()
        assert message is not None, "The server closed the connection."
        return message

    async def _tell(self, kind: str, at: str = "") -> None:
        event = {"viewer": "class", "number": next(self._numbers), "at": at, "kind": kind, "href": ""}
        data = {"type": "map", "entries": list(event.items())}
        await self._event("data_event", ["model", {"id": self._model}], ["data", data])

    async def _event(self, name: str, *values: Any) -> None:
        data = {"type": "event", "name": name, "values": {"type": "map", "entries": values}}
        await self._send(
            "PATCH-DOC", {"events": [{"kind": "MessageSent", "msg_type": "bokeh_event", "msg_data": data}]}
        )

    async def _send(self, kind: str, content: Any) -> None:
        for part in ({"msgid": str(next(self._numbers)), "msgtype": kind}, {}, content):
            await self.socket.write_message(json.dumps(part))


async def visit(port: int, own: Task, stays: bool = True) -> bool:
    """Whether the visitor was told to wait. A failure or a wrong answer raises."""
    await (tab := Tab()).open(port, own.link)
    await tab.press("Run")
    if not stays:
        while not tab.says(": iteration"):
            await tab.receive()
        tab.socket.close()
        return tab.has_waited
    while "data-busy" in tab.tree[2] or not tab.says(", converged"):
        await tab.receive()
    tab.socket.close()
    times, means = tab.line(Study.example(OPENING_EXAMPLE).labels["x"], "mean")
    assert times[-1] == own.time[-1]
    np.testing.assert_allclose(means, np.interp(times, own.time, own.mean), rtol=0, atol=1e-9)
    return tab.has_waited


async def settle(server: psutil.Process) -> None:
    """Wait until the server has done with the closed tabs, and is idle."""
    await asyncio.sleep(SETTLING_SECONDS)
    for _ in range(60):
        used = sum(server.cpu_times()[:2])
        await asyncio.sleep(2)
        if sum(server.cpu_times()[:2]) - used < 0.05:
            return


async def measure(port: int, server: psutil.Process, tasks: Sequence[Task], visits: int, early: int) -> dict[str, Any]:
    figures: dict[str, Any] = {"visitors": len(tasks), "told_to_wait": 0}
    made = 0

    async def admit(name: str, group: Sequence[Task], stays: bool = True) -> None:
        nonlocal made
        began, used = time.perf_counter(), sum(server.cpu_times()[:2])
        waits = await asyncio.wait_for(asyncio.gather(*(visit(port, each, stays) for each in group)), PATIENCE)
        for unit, spent in (("", time.perf_counter() - began), ("_cpu", sum(server.cpu_times()[:2]) - used)):
            figures[f"{name}{unit}_seconds"] = figures.get(f"{name}{unit}_seconds", 0) + spent
        figures["told_to_wait"] += sum(waits)
        figures["most_megabytes"] = max(figures.get("most_megabytes", 0), server.memory_info().rss / 1e6)
        for count in (early, visits):
            if made < count <= made + len(group):
                await settle(server)
                figures[f"megabytes_after_{count}"] = server.memory_info().rss / 1e6
        made += len(group)
        print(f"{made} of {visits} visits", file=sys.stderr)

    await admit("first", tasks[:1])
    for each in tasks:
        await admit("single_file", [each])
    await admit("together", tasks)
    while made < visits:
        await admit("later", tasks[: min(visits - made, 10)], stays=False)
    figures["time_ratio"] = figures["together_seconds"] / figures["single_file_seconds"]
    figures["memory_ratio"] = figures[f"megabytes_after_{visits}"] / figures[f"megabytes_after_{early}"]
    return figures


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--visitors", type=int, default=30, help="in the class; by default %(default)s")
    parser.add_argument("--visits", type=int, default=100, help="in all, and at least twice the class and one")
    parser.add_argument("--early", type=int, default=10, help="the visits before memory is first read")
    options = parser.parse_args()
    visits = max(options.visits, 2 * options.visitors + 1)
    tasks = [task(number) for number in range(options.visitors)]
    with serving("-c", "import explorer.cli; explorer.cli.main()", "serve", "--no-show") as (port, server):
        figures = asyncio.run(measure(port, server, tasks, visits, min(options.early, options.visitors + 1)))
    print(json.dumps({name: round(value, 2) for name, value in figures.items()}, indent=1))
    return int(figures["time_ratio"] > 1 or figures["memory_ratio"] > 1.2)


if __name__ == "__main__":
    sys.exit(main())
