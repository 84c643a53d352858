// The Python SDK carries each revision's schema as tables of methods. Every one must have its stated decision.
import assert from "node:assert/strict";
import { test } from "node:test";
import { jsonServer, request } from "../lib/http.mjs";
import { run } from "../lib/processes.mjs";
import { corp, token } from "../lib/resources.mjs";
import { routeTo, startGateways } from "./lib/gateways.mjs";
import { python } from "./lib/servers.mjs";

const TABLES = ["CLIENT_REQUESTS", "CLIENT_NOTIFICATIONS", "SERVER_REQUESTS", "SERVER_NOTIFICATIONS"];
// The SDK's tables leave out tasks, which are experimental in 2025-11-25 and an extension in 2026-07-28.
const TASKS = ["get", "result", "update", "cancel", "list"].map((name) => [`tasks/${name}`, "2025-11-25"]);

/** What a caller with no grant gets. */
const STATED = {
  denied: [
    ...["tools/call", "prompts/get", "resources/read", "resources/subscribe", "resources/unsubscribe", "subscriptions/listen"],
    ...["completion/complete", "tasks/get", "tasks/result", "tasks/update", "tasks/cancel"],
  ],
  empty: ["tools/list", "prompts/list", "resources/list", "resources/templates/list", "tasks/list"],
  forwarded: ["initialize", "server/discover", "ping", "logging/setLevel"],
  unknown: ["sampling/createMessage", "elicitation/create", "roots/list"],
};

test("every method of every revision has a stated decision", async () => {
  const script = `import json, mcp_types.methods as m; print(json.dumps([key for name in ${JSON.stringify(TABLES)} for key in getattr(m, name)]))`;
  const methods = [...JSON.parse(await run(python(2), ["-c", script])), ...TASKS].filter(([, revision]) => revision >= "2025-03-26");
  assert.deepEqual([...new Set(methods.map(([, revision]) => revision))].sort(), ["2025-03-26", "2025-06-18", "2025-11-25", "2026-07-28"]);

  const backend = await jsonServer(({ body }) => {
    const result = JSON.parse(body).method.endsWith("/list") ? { tools: [{ name: "x" }] } : { forwarded: true };
    return { jsonrpc: "2.0", id: 1, result };
  });
  const { url } = await startGateways(() => [corp, routeTo({ backend })]);
  const headers = { authorization: `Bearer ${await token()}`, "content-type": "application/json" };
  const params = { name: "x", uri: "a:x", taskId: "x", ref: { type: "ref/prompt", name: "x" }, notifications: { resourceSubscriptions: ["a:x"] } };
  for (const [method, revision] of methods) {
    const notification = method.startsWith("notifications/");
    const body = JSON.stringify({ jsonrpc: "2.0", id: notification ? undefined : 1, method, params });
    const { result, error } = JSON.parse((await request(url, { method: "POST", headers: { ...headers, "mcp-protocol-version": revision }, body })).text);
    const empty = result && Object.values(result).flat().length === 0;
    const got = result?.forwarded ? "forwarded" : empty ? "empty" : { [-32602]: "denied", [-32601]: "unknown" }[error?.code];
    const stated = notification ? "forwarded" : Object.keys(STATED).find((decision) => STATED[decision].includes(method));
    assert.ok(stated, `${method} of ${revision} has no stated decision`);
    assert.equal(got, stated, `${method} of ${revision}`);
  }
});
