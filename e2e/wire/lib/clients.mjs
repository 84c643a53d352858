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

/** A client in another process, which takes orders and gives answers as JSON lines. */
async function driven(program, command, mode, url, token) {
  const child = spawn(program, [command, url, token, mode], { stdio: ["pipe", "pipe", "inherit"] });
  const ended = once(child, "exit");
  const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
  async function answer() {
    const { value, done } = await lines.next();
    if (done) throw new Error(`the client ${program} has ended`);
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

const PYTHON_CLIENT = join(import.meta.dirname, "../python/client.py");

/** `mode` is "auto", or "legacy" to ask for a session at once. */
export const goClient = driven.bind(null, "go-sdk", "client");

/** `newest` is the revision that a client agrees on with a server that speaks them all. */
export const CLIENTS = [
  { name: "TypeScript 1.x", newest: SESSIONS, connect: typescript.bind(null, 1, "legacy") },
  { name: "TypeScript 2.x", newest: STATELESS, connect: typescript.bind(null, 2, "auto") },
  { name: "Python 1.x", newest: SESSIONS, connect: driven.bind(null, python(1), PYTHON_CLIENT, "legacy") },
  { name: "Go", newest: STATELESS, connect: goClient.bind(null, "auto") },
  { name: "Python 2.x", newest: STATELESS, connect: driven.bind(null, python(2), PYTHON_CLIENT, "auto") },
];

/** Where clients are sent back to after a login. Nothing listens there. */
export const REDIRECT_URL = "http://127.0.0.1:1/callback";

/** What an application keeps for a TypeScript SDK's login. With `client`, the SDK does not register one. */
export function oauthMemory({ scope, client } = {}) {
  const kept = { client };
  return {
    kept,
    redirectUrl: REDIRECT_URL,
    clientMetadata: { redirect_uris: [REDIRECT_URL], token_endpoint_auth_method: "none", application_type: "native", scope },
    clientInformation: () => kept.client,
    saveClientInformation: (client) => Object.assign(kept, { client }),
    tokens: () => kept.tokens,
    saveTokens: (tokens) => Object.assign(kept, { tokens }),
    codeVerifier: () => kept.verifier,
    saveCodeVerifier: (verifier) => Object.assign(kept, { verifier }),
    discoveryState: () => kept.discovery,
    saveDiscoveryState: (discovery) => Object.assign(kept, { discovery }),
    redirectToAuthorization: (url) => Object.assign(kept, { url }),
  };
}
