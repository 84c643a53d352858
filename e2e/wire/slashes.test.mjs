// A final slash too many or too few, in a client's URL or a backend's.
import assert from "node:assert/strict";
import { test } from "node:test";
import { send } from "../lib/mcp.mjs";
import { allow, corp, policy, token } from "../lib/resources.mjs";
import { CLIENTS } from "./lib/clients.mjs";
import { routeTo, startGateways } from "./lib/gateways.mjs";
import { startFastMcpRecorder } from "./lib/servers.mjs";

const [bare, slashed, bearer] = await Promise.all([startFastMcpRecorder("/mcp"), startFastMcpRecorder("/mcp/"), token()]);
const serving = (servers) =>
  startGateways(() => [corp, routeTo(servers), policy("team/main", { rules: [allow(["*pay"])] })], ["--fanout-timeout-seconds=30"]);

/** The client sees only `pay`, and the server acts on that call, once, and on no other. */
async function assertEnforced(client, server, prefix = "") {
  assert.deepEqual(await client.call(`${prefix}secret`), { error: -32602 });
  assert.equal((await client.call(`${prefix}pay`, { amount: 5 })).text, "done");
  assert.deepEqual(server.actions(), [{ action: "pay", value: 5 }]);
  assert.deepEqual((await client.tools()).filter((name) => name.startsWith(prefix)), [`${prefix}pay`]);
}

const { url } = await serving({ bare });
for (const { name, connect } of CLIENTS) {
  test(`${name} works when it is configured with /mcp/`, async (t) => {
    const client = await connect(`${url}/`, bearer);
    t.after(client.close);
    await assertEnforced(client, bare);
  });
}

const redirecting = { slashed: { url: slashed.url }, bare: { url: `${bare.url}/` } };

test("Starlette answers 307 for a final slash, either way", async () => {
  for (const { url } of Object.values(redirecting)) assert.equal((await send(url, "ping", {})).status, 307);
});

for (const { name, newest, connect } of CLIENTS.filter(({ name }) => name.startsWith("TypeScript"))) {
  test(`${name} reaches FastMCP servers that redirect, alone and merged, in ${newest}`, async (t) => {
    async function clientOf(servers) {
      const client = await connect((await serving(servers)).url, bearer);
      t.after(client.close);
      assert.equal(client.version, newest);
      return client;
    }
    const merged = await clientOf(redirecting);
    for (const [backend, server] of Object.entries({ slashed, bare })) {
      await assertEnforced(await clientOf({ [backend]: redirecting[backend] }), server);
      await assertEnforced(merged, server, `${backend}_`);
    }
  });
}
