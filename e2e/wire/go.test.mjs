// Servers on the official Go SDK. Its client also meets the other servers in clients.test.mjs and merged.test.mjs.
import assert from "node:assert/strict";
import { test } from "node:test";
import { allow, corp, policy, token } from "../lib/resources.mjs";
import { eventually } from "../lib/wait.mjs";
import { CLIENTS, SESSIONS, STATELESS, goClient } from "./lib/clients.mjs";
import { routeTo, startGateways } from "./lib/gateways.mjs";
import { startGo } from "./lib/servers.mjs";

const TOOLS = ["cancellations", "count", "echo", "greet", "wait"];
const bearer = await token();

const ERAS = [
  { version: STATELESS, mode: "stateless", clients: CLIENTS.filter(({ newest }) => newest === STATELESS) },
  { version: SESSIONS, mode: "sessions", clients: [...CLIENTS, { name: "Go without discovery", connect: goClient.bind(null, "legacy") }] },
];

const SHAPES = { "a Go server": { one: "" }, "two Go servers as one": { one: "one_", two: "two_" } };

for (const { version, mode, clients } of ERAS) {
  for (const [shape, prefixes] of Object.entries(SHAPES)) {
    test(`${shape}, in ${version}`, async (t) => {
      const servers = {};
      for (const name of Object.keys(prefixes)) servers[name] = await startGo(name, mode);
      const tools = Object.values(prefixes).flatMap((prefix) => TOOLS.map((tool) => prefix + tool));
      const rules = [allow(tools, { resources: ["notes://**"] })];
      const { url } = await startGateways(() => [corp, routeTo(servers), policy("team/main", { rules })], ["--fanout-timeout-seconds=30"]);

      for (const { name, connect } of clients) {
        await t.test(`works with ${name}`, async (t) => {
          const client = await connect(url, bearer);
          t.after(client.close);
          assert.equal(client.version, version);
          assert.deepEqual(await client.tools(), tools);
          for (const [server, prefix] of Object.entries(prefixes)) await usesGo(client, server, prefix, `(${name})`);
        });
      }
    });
  }
}

async function usesGo(client, server, prefix, label) {
  assert.deepEqual(await client.call(`${prefix}secret`), { error: -32602 });
  assert.equal((await client.call(`${prefix}echo`, { message: "hi" })).text, `${server}: hi`);
  assert.deepEqual(await client.call(`${prefix}count`), { text: "counted", progress: [1, 2, 3] });
  assert.equal((await client.call(`${prefix}greet`)).text, "hello Ada");
  assert.equal(await client.read(`notes://${server}/today`), `the notes of ${server}`);
  assert.deepEqual(await client.call(`${prefix}wait`, { label }, { cancel: true }), { cancelled: true });
  await eventually(async () => assert.ok((await client.call(`${prefix}cancellations`)).text.includes(label)));
}
