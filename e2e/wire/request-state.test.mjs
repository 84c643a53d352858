// The `requestState` of 2026-07-28, with which a server asks for input. The SDKs' clients make the same round trip
// when they call `greet` in the other files.
import assert from "node:assert/strict";
import { test } from "node:test";
import { send } from "../lib/mcp.mjs";
import { allowAll, corp, token } from "../lib/resources.mjs";
import { STATELESS } from "./lib/clients.mjs";
import { routeTo, startGateways } from "./lib/gateways.mjs";
import { startGo, startPython } from "./lib/servers.mjs";

const [go, python] = await Promise.all([startGo("go", "stateless"), startPython("python")]);

const _meta = {
  "io.modelcontextprotocol/protocolVersion": STATELESS,
  "io.modelcontextprotocol/clientInfo": { name: "e2e", version: "1" },
  "io.modelcontextprotocol/clientCapabilities": { elicitation: { form: {} } },
};

async function callAs(sub, url, name, more) {
  const headers = { "mcp-protocol-version": STATELESS, "mcp-method": "tools/call", "mcp-name": name };
  return send(url, "tools/call", { name, arguments: {}, _meta, ...more }, { bearer: await token({ sub }), headers });
}

/** Calls a tool as Ada, and returns a function with which any caller answers the server's question. */
async function begin(url, name) {
  const { requestState, inputRequests } = (await callAs("ada", url, name)).result;
  assert.ok(requestState);
  const inputResponses = { [Object.keys(inputRequests)[0]]: { action: "accept", content: { name: "Ada" } } };
  return (sub) => callAs(sub, url, name, { requestState, inputResponses });
}

for (const [backend, server] of Object.entries({ go, python })) {
  test(`the ${backend} server itself takes one caller's state from another`, async () => {
    const answer = await begin(server.url, "greet");
    assert.equal((await answer("mallory")).result.content[0].text, "hello Ada");
  });

  for (const [shape, servers, tool] of [["alone", { server }, "greet"], ["merged", { go, python }, `${backend}_greet`]]) {
    test(`the state of the ${backend} server, ${shape}, works on each replica and only for its caller`, async () => {
      const { url } = await startGateways(() => [corp, routeTo(servers), allowAll("team/main")]);
      const answer = await begin(url, tool);
      for (let turn = 0; turn < 2; turn += 1) assert.match((await answer("mallory")).text, /"decisionId"/);
      for (let turn = 0; turn < 2; turn += 1) assert.equal((await answer("ada")).result.content[0].text, "hello Ada");
    });
  }
}
