"""Logs in with the Python SDK's OAuth client, 1.x or 2.x, then calls, refreshes and calls again. Usage: login.py URL

It prints JSON lines. After {"open": URL}, it reads the URL that the browser was sent back to.
"""

import json
import sys
from importlib.metadata import version
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import anyio
import mcp
from mcp.client.auth import OAuthClientProvider
from mcp.client.streamable_http import streamable_http_client
from mcp.shared import auth

url = sys.argv[1]
first_sdk = version("mcp").startswith("1.")


class Storage:
    tokens: Any = None
    client: Any = None

    async def get_tokens(self) -> Any:
        return self.tokens

    async def set_tokens(self, tokens: Any) -> None:
        self.tokens = tokens

    async def get_client_info(self) -> Any:
        return self.client

    async def set_client_info(self, client: Any) -> None:
        self.client = client


async def open_browser(address: str) -> None:
    print(json.dumps({"open": address}), flush=True)


async def receive_callback() -> Any:
    line = await anyio.to_thread.run_sync(sys.stdin.readline)
    query = dict(parse_qsl(urlsplit(line.strip()).query))
    return (query["code"], query["state"]) if first_sdk else auth.AuthorizationCodeResult(**query)


storage = Storage()
metadata = auth.OAuthClientMetadata(client_name="Python", redirect_uris=["http://127.0.0.1:1/callback"])
provider = OAuthClientProvider(url, metadata, storage, open_browser, receive_callback)


async def call_three_times(client: Any) -> None:
    for turn in range(3):
        if turn > 0:
            # The SDK refreshes when its clock says that the token has expired.
            provider.context.token_expiry_time = 1
        result = await client.call_tool("echo", {"message": "hi"})
        print(json.dumps({"text": result.content[0].text, "refreshToken": storage.tokens.refresh_token}), flush=True)


async def main() -> None:
    if first_sdk:
        import httpx

        async with (
            httpx.AsyncClient(auth=provider, timeout=60) as http,
            streamable_http_client(url, http_client=http) as (read, write, _),
            mcp.ClientSession(read, write) as session,
        ):
            await session.initialize()
            await call_three_times(session)
    else:
        import httpx2

        async with (
            httpx2.AsyncClient(auth=provider, timeout=60) as http,
            mcp.Client(streamable_http_client(url, http_client=http)) as client,
        ):
            await call_three_times(client)


anyio.run(main)
