// The official clients behind one interface: version, tools(), call(), read(), changes() and close().
// They answer every elicitation with the name Ada.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import { createInterface } from "node:readline";
import * as second from "@modelcontextprotocol/client";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { ElicitRequestSchema, ToolListChangedNotificationSchema } from "@modelcontextprotocol/sdk/types.js";
import { python } from "./servers.mjs";

export const STATELESS = "2026-07-28";
export const SESSIONS = "2025-11-25";

async function typescript(major, mode, url, token) {
  const options = { capabilities: { elicitation: { form: {} } }, versionNegotiation: { mode } };
  const client = new (major === 1 ? Client : second.Client)({ name: "e2e", version: "1" }, options);
  const Transport = major === 1 ? StreamableHTTPClientTransport : second.StreamableHTTPClientTransport;
  const transport = new Transport(new URL(url), { requestInit: { headers: { authorization: `Bearer ${token}` } } });
  let changes = 0;
  client.setRequestHandler(major === 1 ? ElicitRequestSchema : "elicitation/create", () => ({
    action: "accept",
    content: { name: "Ada" },
  }));
  client.setNotificationHandler(major === 1 ? ToolListChangedNotificationSchema : "notifications/tools/list_changed", () => {
    changes += 1;
  });
  await client.connect(transport);
  const version = major === 1 ? transport.protocolVersion : client.getNegotiatedProtocolVersion();
  if (version === STATELESS) await client.listen({ toolsListChanged: true });
  return {
    version,
    tools: async () => (await client.listTools()).tools.map(({ name }) => name),
    read: async (uri) => (await client.readResource({ uri })).contents[0].text,
    changes: async () => changes,
    close: () => client.close(),
    async call(name, args = {}, { cancel = false } = {}) {
      const [progress, abort] = [[], new AbortController()];
      const onprogress = (update) => (cancel ? abort.abort() : progress.push(update.progress));
      const rest = [...(major === 1 ? [undefined] : []), { onprogress, signal: abort.signal }];
      try {
        const { content } = await client.callTool({ name, arguments: args }, ...rest);
        return { text: content.map(({ text }) => text).join("\n"), progress };
      } catch (error) {
        return abort.signal.aborted ? { cancelled: true } : { error: error.code };
      }
    },
  };
}

async function pythonClient(major, mode, url, token) {
  const script = join(import.meta.dirname, "../python/client.py");
  const child = spawn(python(major), [script, url, token, mode], { stdio: ["pipe", "pipe", "inherit"] });
  const ended = once(child, "exit");
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  async function answer() {
    const { value, done } = await lines.next();
    if (done) throw new Error("the Python client has ended");
    return JSON.parse(value);
  }
  function order(what) {
    child.stdin.write(`${JSON.stringify(what)}\n`);
    return answer();
  }
  return {
    version: await answer(),
    tools: () => order({ do: "tools" }),
    read: (uri) => order({ do: "read", uri }),
    changes: () => order({ do: "changes" }),
    call: (name, args = {}, { cancel = false } = {}) => order({ do: "call", name, args, cancel }),
    async close() {
      child.stdin.end();
      await ended;
    },
  };
}

/** `newest` is the revision that a client agrees on with a server that speaks them all. */
export const CLIENTS = [
  { name: "TypeScript 1.x", newest: SESSIONS, connect: typescript.bind(null, 1, "legacy") },
  { name: "TypeScript 2.x", newest: STATELESS, connect: typescript.bind(null, 2, "auto") },
  { name: "Python 1.x", newest: SESSIONS, connect: pythonClient.bind(null, 1, "legacy") },
  { name: "Python 2.x", newest: STATELESS, connect: pythonClient.bind(null, 2, "auto") },
];
