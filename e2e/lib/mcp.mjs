// MCP clients and servers, from the official SDK.
import { join } from "node:path";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { McpServer } from "@modelcontextprotocol/sdk/server/mcp.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import { listen, request } from "./http.mjs";
import { ROOT, freePort, start } from "./processes.mjs";
import { token } from "./resources.mjs";
import { eventually } from "./wait.mjs";

export async function connect(url, bearer) {
  const client = new Client({ name: "e2e", version: "1" });
  const requestInit = { headers: bearer ? { authorization: `Bearer ${bearer}` } : {} };
  await client.connect(new StreamableHTTPClientTransport(new URL(url), { requestInit }));
  return client;
}

export const toolNames = async (client) => (await client.listTools()).tools.map(({ name }) => name).sort();

const anyone = await token();

/** Sends one request, by default on a new connection. `outcome` is "allowed", "denied", or else the HTTP status. */
export async function send(url, method, params, { bearer = anyone, headers, agent = false } = {}) {
  const answer = await request(url, {
    agent,
    method: "POST",
    headers: {
      "content-type": "application/json",
      accept: "application/json, text/event-stream",
      ...(bearer && { authorization: `Bearer ${bearer}` }),
      ...headers,
    },
    body: JSON.stringify({ jsonrpc: "2.0", id: 1, method, params }),
  });
  if (answer.status !== 200) return { ...answer, outcome: answer.status };
  const { result, error } = JSON.parse(/^data: ?(\{.*)$/m.exec(answer.text)?.[1] ?? answer.text);
  const outcome = result && !result.isError ? "allowed" : error?.code === -32602 ? "denied" : answer.text;
  return { ...answer, result, outcome };
}

export const call = async (url, name, { args = { message: "hello" }, ...options } = {}) =>
  (await send(url, "tools/call", { name, arguments: args }, options)).outcome;

/** Opens a session, and returns the options that make `send` and `call` use it. */
export async function openSession(url, bearer = anyone) {
  const hello = { protocolVersion: "2025-06-18", capabilities: {}, clientInfo: { name: "e2e", version: "1" } };
  const { headers, text } = await send(url, "initialize", hello, { bearer });
  if (!headers["mcp-session-id"]) throw new Error(`no session: ${text}`);
  return { bearer, headers: { "mcp-session-id": headers["mcp-session-id"], "mcp-protocol-version": "2025-06-18" } };
}

/** A server that can be killed and started again on the same port. `launch` is given that port. */
export async function restartable(launch) {
  const port = freePort();
  let running;
  const server = {
    port,
    origin: `http://127.0.0.1:${port}`,
    url: `http://127.0.0.1:${port}/mcp`,
    kill: () => running.stop("SIGKILL"),
    async start() {
      running = launch(port);
      await eventually(() => request(server.origin));
    },
  };
  await server.start();
  return server;
}

/** Starts server-everything, which keeps sessions. */
export function startEverything() {
  const program = join(ROOT, "e2e/node_modules/@modelcontextprotocol/server-everything/dist/index.js");
  return restartable((port) => start("everything", process.execPath, [program, "streamableHttp"], { PORT: port }));
}

/** A server without sessions that keeps each request's headers in `seen`. */
export async function startRecorder(tls) {
  const seen = [];
  const address = await listen(async (incoming, outgoing) => {
    seen.push(incoming.headers);
    const server = new McpServer({ name: "recorder", version: "1" });
    for (const name of ["read", "write", "secret"]) {
      server.registerTool(name, { annotations: { readOnlyHint: name === "read" } }, () => ({ content: [] }));
      server.registerPrompt(name, {}, () => ({ messages: [] }));
      server.registerResource(name, `test:///${name}`, {}, () => ({ contents: [] }));
    }
    const transport = new StreamableHTTPServerTransport({ enableJsonResponse: true });
    await server.connect(transport);
    await transport.handleRequest(incoming, outgoing);
  }, tls);
  return { ...address, seen };
}
