"""An MCP server on the Python SDK 2.x, which speaks both eras. Usage: server.py PORT NAME"""

import sys
from typing import Annotated

import anyio
from mcp.server.mcpserver import Context, Elicit, MCPServer, Resolve
from mcp.types import ToolAnnotations
from pydantic import BaseModel

port, name = int(sys.argv[1]), sys.argv[2]
server = MCPServer(name)
cancelled: list[str] = []


class Person(BaseModel):
    name: str


@server.tool(annotations=ToolAnnotations(read_only_hint=True))
def echo(message: str) -> str:
    return f"{name}: {message}"


@server.tool()
def secret() -> str:
    return "the secret"


@server.tool()
async def count(ctx: Context) -> str:
    for step in (1, 2, 3):
        await ctx.report_progress(step, 3)
        await anyio.sleep(0.05)
    return "counted"


def ask_for_person() -> Elicit[Person]:
    return Elicit("Who is there?", Person)


@server.tool()
def greet(person: Annotated[Person, Resolve(ask_for_person)]) -> str:
    return f"hello {person.name}"


@server.tool()
async def wait(label: str, ctx: Context) -> str:
    try:
        await ctx.report_progress(1, 2)
        await anyio.sleep_forever()
    except anyio.get_cancelled_exc_class():
        cancelled.append(label)
        raise
    return "never"


@server.tool()
def cancellations() -> str:
    return ",".join(cancelled)


@server.tool()
def credential(ctx: Context) -> str:
    return (ctx.headers or {}).get("authorization", "none")


@server.resource(f"notes://{name}/today")
def today() -> str:
    return f"the notes of {name}"


server.run("streamable-http", port=port)
