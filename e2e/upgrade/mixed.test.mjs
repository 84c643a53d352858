// An upgrade from the last release, one process at a time, with calls running throughout.
import assert from "node:assert/strict";
import { test } from "node:test";
import { metric } from "../lib/http.mjs";
import { prepare, ready, startGateway, startOperator } from "../lib/install.mjs";
import { apply, condition, enforce } from "../lib/kube.mjs";
import { call, openSession, startEverything, startRecorder } from "../lib/mcp.mjs";
import { SYSTEM, allow, allowAll, corp, policy, route } from "../lib/resources.mjs";
import * as versions from "../lib/versions.mjs";
import { consistently, eventually, sleep } from "../lib/wait.mjs";

const { beginCall, finishCall, sealing } = versions;
const lastRelease = { program: process.env.MCPGATE_LAST_RELEASE };
assert.ok(lastRelease.program, "MCPGATE_LAST_RELEASE is not set; use e2e/run upgrade");

await prepare();
let operator = startOperator(lastRelease);
const old = await startGateway([operator], { name: "old", ...lastRelease });
const current = await startGateway([operator], { name: "current" });
await Promise.all([old, current].map(ready));

const [backend, stateful, everything] = [await startRecorder(), await versions.startStatefulServer(), await startEverything()];
const open = (name, { url }) => [route(`${SYSTEM}/${name}`, {}, { url }), allowAll(`${SYSTEM}/${name}`)];
await enforce(corp, ...open("plain", backend), ...open("stateful", stateful), ...open("sessions", everything));
const urlOf = (gateway, name) => `${gateway.url}/${SYSTEM}/${name}/mcp`;
const sessions = await Promise.all([old, current].map((gateway) => openSession(urlOf(gateway, "sessions"))));

async function replaceOperator(options = { flags: ["--request-state-grace-seconds=10"] }) {
  await operator.stop();
  operator = startOperator({ address: operator.address, ...options });
  const connected = () => metric(operator.admin, 'mcpgate_operator_gateways{state="current"}');
  await eventually(async () => assert.equal(await connected(), serving.length));
}

// Each round begins a call on every gateway, and finishes it on every gateway in the next round.
let serving = [old, current];
const traffic = { running: true, rounds: 0, lost: [] };
const trafficEnded = (async () => {
  for (let states = []; traffic.running; traffic.rounds++, await sleep(50)) {
    const gateways = serving;
    for (const url of gateways.map((gateway) => urlOf(gateway, "stateful"))) {
      for (const state of states) if (!(await finishCall(url, state))) traffic.lost.push(`${state} at ${url}`);
    }
    states = await Promise.all(gateways.map((gateway) => beginCall(urlOf(gateway, "stateful"))));
  }
})();

async function assertNothingLost() {
  const target = traffic.rounds + 3;
  await eventually(() => assert.ok(traffic.rounds >= target));
  assert.deepEqual(traffic.lost, []);
  for (const gateway of serving) {
    for (const session of sessions) assert.equal(await call(urlOf(gateway, "sessions"), "echo", session), "allowed");
  }
}

test("a new gateway works beside an old one under the old operator", assertNothingLost);

test("the new operator takes over, and restarts, without losing a call", async () => {
  for (let restarts = 0; restarts < 2; restarts++) await replaceOperator();
  await consistently(async () => assert.equal(await sealing(urlOf(current, "stateful")), "off"), 17);
  await assertNothingLost();
});

test("a route that needs a new feature closes on the old gateway alone, and other changes reach it", async () => {
  const needing = versions.routesWithNewFeatures(backend.url);
  await apply(...Object.values(needing).flat(), versions.dryRunOnQuery("plain"));
  for (const [feature, [needy]] of Object.entries(needing)) {
    await condition(needy, "Enforced", "False", new RegExp(`old lacks ${feature}$`));
    const outcomes = () => Promise.all(serving.map((gateway) => call(urlOf(gateway, needy.metadata.name), "read")));
    await eventually(async () => assert.deepEqual(await outcomes(), [503, "allowed"], feature));
  }
  await enforce(policy(`${SYSTEM}/plain`, { rules: [allow(["write"])] }));
  const plain = urlOf(old, "plain");
  assert.deepEqual([await call(plain, "read"), await call(plain, "write")], ["denied", "allowed"]);
  assert.equal(await metric(operator.admin, "mcpgate_operator_stream_rejections_total"), 0);
  await assertNothingLost();
});

test("once the old gateway has gone, every route is enforced and sealing comes on without losing a call", async () => {
  const second = await startGateway([operator], { name: "second" });
  await ready(second);
  serving = [current, second];
  await assertNothingLost();
  await old.stop();
  await condition(route(`${SYSTEM}/headers`), "Enforced", "True");
  await eventually(async () => assert.equal(await sealing(urlOf(current, "stateful")), "optional"));
  await replaceOperator();
  await eventually(async () => assert.equal(await sealing(urlOf(current, "stateful")), "required"));
  await assertNothingLost();
});

test("the operator can be rolled back and upgraded again", async () => {
  await replaceOperator(lastRelease);
  assert.equal(await sealing(urlOf(current, "stateful")), "off");
  // Until the old operator has reached every gateway, those that still require a seal refuse the others' unsealed states.
  const settled = traffic.rounds + 2;
  await eventually(() => assert.ok(traffic.rounds >= settled));
  assert.ok(traffic.lost.splice(0).every((lost) => lost.startsWith(versions.PLAIN_STATE)));
  await replaceOperator();
  assert.equal(await sealing(urlOf(current, "stateful")), "off");
  await assertNothingLost();
  traffic.running = false;
  await trafficEnded;
});
