// Which clients reopen a stream that the gateway ends because its token expired, as "Open streams" in docs/wire.md says.
import assert from "node:assert/strict";
import http from "node:http";
import { pipeline } from "node:stream";
import { describe, test } from "node:test";
import { listen } from "../lib/http.mjs";
import { SYSTEM, allowAll, auth, token } from "../lib/resources.mjs";
import { consistently, eventually } from "../lib/wait.mjs";
import { CLIENTS, SESSIONS, STATELESS } from "./lib/clients.mjs";
import { routeTo, startGateways } from "./lib/gateways.mjs";
import { startGo } from "./lib/servers.mjs";

const strict = auth(`${SYSTEM}/corp`, { allowedNamespaces: ["*"], clockSkewSeconds: 0 });
const bearer = await token();

/** A proxy that notes each stream. It gives the first a token that soon expires, as if the client then refreshed its own. */
async function watch(url) {
  const streams = [];
  const proxy = await listen(async (incoming, outgoing) => {
    const { method, headers } = incoming;
    const stream = method === "GET" || headers["mcp-method"] === "subscriptions/listen" ? {} : undefined;
    if (stream && streams.push(stream) === 1) headers.authorization = `Bearer ${await token({ exp: Math.ceil(Date.now() / 1000) + 4 })}`;
    const onward = http.request(url, { method, headers, agent: false }, (answer) => {
      if (stream) answer.on("end", () => (stream.ended = answer.statusCode));
      outgoing.writeHead(answer.statusCode, answer.headers).flushHeaders();
      pipeline(answer, outgoing, () => {});
    });
    outgoing.on("close", () => onward.destroy());
    pipeline(incoming, onward.on("error", () => outgoing.destroy()), () => {});
  });
  return { url: `${proxy.url}/mcp`, streams };
}

async function serving(mode) {
  const go = await startGo("go", mode);
  return startGateways(() => [strict, routeTo({ go }), allowAll("team/main")]);
}
const [sessions, stateless] = await Promise.all([serving("sessions"), serving("stateless")]);

/** Connects, and waits for the gateway to end the first stream cleanly. */
async function afterExpiry(t, { connect }, gateways, version) {
  const { url, streams } = await watch(gateways.url);
  const client = await connect(url, bearer);
  t.after(client.close);
  assert.equal(client.version, version);
  await eventually(() => assert.equal(streams[0]?.ended, 200));
  return { client, streams };
}

describe("after its token expires", { concurrency: true }, () => {
  for (const sdk of CLIENTS) {
    test(`${sdk.name} reopens its GET stream`, async (t) => {
      const { streams } = await afterExpiry(t, sdk, sessions, SESSIONS);
      await eventually(() => assert.equal(streams.length, 2));
    });
  }
  for (const sdk of CLIENTS.filter(({ newest }) => newest === STATELESS)) {
    test(`${sdk.name} does not reopen subscriptions/listen, and its calls go on`, async (t) => {
      const { client, streams } = await afterExpiry(t, sdk, stateless, STATELESS);
      await consistently(() => assert.equal(streams.length, 1), 5);
      assert.equal((await client.call("echo", { message: "hi" })).text, "go: hi");
    });
  }
});
