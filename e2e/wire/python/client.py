"""A client on the Python SDK, 1.x or 2.x, driven by JSON lines. Usage: client.py URL TOKEN MODE"""

import json
import sys
from contextlib import AsyncExitStack
from importlib.metadata import version
from typing import Any

import anyio
import mcp
from mcp import types
from mcp.client.streamable_http import streamable_http_client

url, token, mode = sys.argv[1:]
headers = {"authorization": f"Bearer {token}"}
first_sdk = version("mcp").startswith("1.")
protocol_error = mcp.McpError if first_sdk else mcp.MCPError
changes: list[Any] = []


async def elicit(_context: Any, _params: Any) -> types.ElicitResult:
    return types.ElicitResult(action="accept", content={"name": "Ada"})


async def hear(message: Any) -> None:
    if isinstance(getattr(message, "root", message), types.ToolListChangedNotification):
        changes.append(message)


async def connect(stack: AsyncExitStack) -> tuple[Any, str]:
    if first_sdk:
        import httpx

        http = await stack.enter_async_context(httpx.AsyncClient(headers=headers, timeout=60))
        read, write, _ = await stack.enter_async_context(streamable_http_client(url, http_client=http))
        session = mcp.ClientSession(read, write, elicitation_callback=elicit, message_handler=hear)
        await stack.enter_async_context(session)
        return session, (await session.initialize()).protocolVersion

    import httpx2

    http = await stack.enter_async_context(httpx2.AsyncClient(headers=headers, timeout=60))
    transport = streamable_http_client(url, http_client=http)
    client = mcp.Client(transport, mode=mode, elicitation_callback=elicit, message_handler=hear, cache=None)
    await stack.enter_async_context(client)
    if client.protocol_version >= "2026-07-28":
        await stack.enter_async_context(client.listen(tools_list_changed=True))
    return client, client.protocol_version


async def call(client: Any, name: str, args: dict[str, Any], cancel: bool) -> dict[str, Any]:
    progress: list[float] = []
    # 1.x has no way to cancel but to send the notification oneself.
    request_id = client._request_id if first_sdk else None
    with anyio.CancelScope() as scope:

        async def on_progress(done: float, _total: float | None, _message: str | None) -> None:
            progress.append(done)
            if cancel:
                scope.cancel()

        result = await client.call_tool(name, args, progress_callback=on_progress)
        return {"text": "\n".join(part.text for part in result.content), "progress": progress}
    if first_sdk:
        params = types.CancelledNotificationParams(requestId=request_id)
        await client.send_notification(types.ClientNotification(types.CancelledNotification(params=params)))
    return {"cancelled": True}


async def obey(client: Any, order: dict[str, Any]) -> Any:
    match order["do"]:
        case "tools":
            return [tool.name for tool in (await client.list_tools()).tools]
        case "read":
            return (await client.read_resource(order["uri"])).contents[0].text
        case "changes":
            return len(changes)
        case _:
            return await call(client, order["name"], order["args"], order["cancel"])


async def main() -> None:
    async with AsyncExitStack() as stack:
        client, agreed = await connect(stack)
        print(json.dumps(agreed), flush=True)
        while line := await anyio.to_thread.run_sync(sys.stdin.readline):
            try:
                answer = await obey(client, json.loads(line))
            except protocol_error as error:
                answer = {"error": error.error.code}
            print(json.dumps(answer), flush=True)


anyio.run(main)
