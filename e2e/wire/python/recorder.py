"""A server that appends what it acts on to a file, as JSON lines. Usage: recorder.py PORT FILE PATH

It runs on FastMCP if that is installed, and otherwise on the older FastMCP that is part of the Python SDK 1.x.
"""

import json
import posixpath
import sys
from importlib.util import find_spec

from pydantic import BaseModel

port, file, path = int(sys.argv[1]), sys.argv[2], sys.argv[3]
standalone = find_spec("fastmcp") is not None

if standalone:
    from fastmcp import FastMCP, FastMCPApp

    server = FastMCP("recorder")
else:
    from mcp.server.fastmcp import FastMCP

    server = FastMCP("recorder", port=port, streamable_http_path=path, stateless_http=True, log_level="CRITICAL")


class Options(BaseModel):
    force: bool = False


def record(action: str, value: object) -> str:
    with open(file, "a", encoding="utf-8") as log:
        print(json.dumps({"action": action, "value": value}), file=log)
    return "done"


@server.tool()
def delete(force: bool = False) -> str:
    return record("delete", force)


@server.tool()
def pay(amount: int) -> str:
    return record("pay", amount)


@server.tool()
def sample(rate: float) -> str:
    return record("sample", rate)


@server.tool()
def stop(ids: list[int]) -> str:
    return record("stop", ids)


@server.tool()
def deploy(options: Options) -> str:
    return record("deploy", options.force)


@server.prompt()
def plan(force: bool) -> str:
    return record("plan", force)


@server.resource("file:///{folder}/{name}")
def read_file(folder: str, name: str) -> str:
    return record("read", posixpath.normpath(f"/{folder}/{name}"))


@server.resource("https://h.example/{folder}/{name}")
def read_page(folder: str, name: str) -> str:
    return read_file(folder, name)


def secret() -> str:
    return record("secret", None)


def report() -> str:
    return record("report", "read")


def old_report() -> str:
    return record("report", "write")


if standalone:
    # An app's tool has a second address, with a hash of the app's name.
    app = FastMCPApp("vault")
    app.tool(model=True)(secret)
    server.add_provider(app)
    server.tool(old_report, name="report", version="1")
    server.tool(report, version="2", annotations={"readOnlyHint": True})
    server.run("http", host="127.0.0.1", port=port, path=path, stateless_http=True, show_banner=False)
else:
    server.tool()(secret)
    server.tool(annotations={"readOnlyHint": True})(report)
    server.run("streamable-http")
