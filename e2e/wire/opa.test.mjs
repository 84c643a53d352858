import assert from "node:assert/strict";
import { join } from "node:path";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { listen, request } from "../lib/http.mjs";
import { connect, restartable, toolNames } from "../lib/mcp.mjs";
import { start } from "../lib/processes.mjs";
import { corp, policy, token } from "../lib/resources.mjs";
import { routeTo, startGateways } from "./lib/gateways.mjs";
import { startPython } from "./lib/servers.mjs";

const rego = join(import.meta.dirname, "servers/decision.rego");
const python = await startPython("python");
const opa = await restartable((port) => start("opa", "opa", ["run", "--server", "--skip-version-check", "--addr", `127.0.0.1:${port}`, rego]));

// OPA's data API takes and gives the contract's very bodies, under another path.
const point = await listen(async (incoming, outgoing) => {
  const asked = request(`${opa.origin}/v0/data${incoming.url}`, { method: "POST", body: await text(incoming) });
  await asked.then((answer) => outgoing.writeHead(answer.status).end(answer.text), () => outgoing.destroy());
});

async function clientOf(t, pdp, claims) {
  const gateways = await startGateways(() => [corp, routeTo({ python }), policy("team/main", { pdp: { url: point.url, ...pdp } })]);
  const client = await connect(gateways.url, await token(claims));
  t.after(() => client.close());
  return client;
}

const staff = { groups: ["staff"], roles: ["admin"] };

test("OPA decides by the standard claims, and sees no context unless it is switched on", async (t) => {
  const client = await clientOf(t, {}, staff);
  assert.deepEqual(await toolNames(client), ["count"]);
  assert.equal((await client.callTool({ name: "count" })).content[0].text, "counted");
  await assert.rejects(client.callTool({ name: "echo", arguments: { message: "hi" } }), { code: -32602 });
});

test("OPA decides by the mpe claims", async (t) => {
  assert.deepEqual(await toolNames(await clientOf(t, { claimMapping: "mpe" }, staff)), ["count", "secret"]);
});

test("OPA decides by the operation and the arguments, and nothing passes while it is down", async (t) => {
  const client = await clientOf(t, { includeOperation: true, includeArgs: true }, {});
  const echo = (message) => client.callTool({ name: "echo", arguments: { message } });
  assert.deepEqual(await toolNames(client), ["echo"]);
  assert.equal((await echo("hi")).content[0].text, "python: hi");
  await assert.rejects(echo("forbidden"), { code: -32602 });

  await opa.kill();
  await assert.rejects(echo("hi"), /decision point failed/);
  await assert.rejects(client.listTools(), /decision point failed/);
  await opa.start();
  assert.deepEqual(await toolNames(client), ["echo"]);
});
