// The fixtures that earlier releases made, and a backend for their requests. See cli/tests/releases/README.md.
import assert from "node:assert/strict";
import { once } from "node:events";
import { readdirSync } from "node:fs";
import { createServer } from "node:http";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { request } from "./http.mjs";
import { ROOT } from "./processes.mjs";

export const RELEASES = readdirSync(join(ROOT, "cli/tests/releases"), { withFileTypes: true })
  .filter((entry) => entry.isDirectory())
  .map(({ name, parentPath }) => ({ name, folder: join(parentPath, name) }));
assert.ok(RELEASES.length > 0);

/** Where the fixtures' routes expect their backends. */
export const BACKENDS = "http://127.0.0.1:19000";

const task = { taskId: "task-1", status: "working", createdAt: "2026-01-01T00:00:00Z", ttl: null };

/** Plays the backends `/a` and `/b`, which hand out every kind of id. Returns the text of each request that arrives. */
export async function startBackends() {
  const seen = [];
  const server = createServer(async (incoming, outgoing) => {
    const body = await text(incoming);
    const headers = Object.entries(incoming.headers).map(([name, value]) => `${name}: ${value}`);
    seen.push([`${incoming.method} ${incoming.url} `, ...headers, body].join("\n"));
    const { id, method, params } = JSON.parse(body || "{}");
    if (id === undefined || !method) return outgoing.writeHead(incoming.method === "GET" ? 405 : 202).end();

    const results = {
      initialize: {
        protocolVersion: "2025-11-25",
        capabilities: { tools: {}, tasks: { requests: { tools: { call: {} } } } },
        serverInfo: { name: "backend", version: "1" },
      },
      "tools/list": params?.cursor ? { tools: [] } : { tools: [{ name: "read", inputSchema: {} }], nextCursor: "page-2" },
      "tools/call": params?.task ? { task } : { content: [] },
      "tasks/get": task,
    };
    const event = (message) => `data: ${JSON.stringify({ jsonrpc: "2.0", ...message })}\n\n`;
    const question = params?.name === "ask" ? `id: event-1\n${event({ id: "question-1", method: "roots/list" })}` : "";
    outgoing.writeHead(200, { "content-type": "text/event-stream", "mcp-session-id": `session-${incoming.url.at(-1)}` });
    outgoing.end(question + event({ id, result: results[method] ?? {} }));
  });
  await once(server.listen(new URL(BACKENDS).port, "127.0.0.1").unref(), "listening");
  return seen;
}

/** Sends one entry of requests.json. Without a body it is a GET. */
export function sendRecorded(gateway, bearer, { path, headers, body }) {
  return request(gateway.url + path, {
    method: body ? "POST" : "GET",
    headers: {
      "content-type": "application/json",
      accept: "application/json, text/event-stream",
      authorization: `Bearer ${bearer}`,
      ...headers,
    },
    body: JSON.stringify(body),
  });
}

/** Sends each request, and checks that a backend gets one with all of its `forwarded` texts, or none if it has none. */
export async function replay(gateway, { token, requests }, seen) {
  for (const recorded of requests) {
    seen.length = 0;
    const answer = await sendRecorded(gateway, token, recorded);
    const arrived = seen.some((received) => recorded.forwarded.every((part) => received.includes(part)));
    assert.equal(arrived, recorded.forwarded.length > 0, `${recorded.name}: ${answer.text}\n${seen.join("\n\n")}`);
  }
}
