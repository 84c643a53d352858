// The config stream, leadership, and the operator's own keys.
import assert from "node:assert/strict";
import { test } from "node:test";
import { metric, request } from "../lib/http.mjs";
import * as mcpgate from "../lib/install.mjs";
import { api, apply, collectionOf, condition, enforce, get, patch, remove, serviceAccountToken } from "../lib/kube.mjs";
import { call, openSession, startEverything } from "../lib/mcp.mjs";
import { SYSTEM, allow, corp, endpoint, object, policy, route, secret, serviceAccount } from "../lib/resources.mjs";
import { consistently, eventually } from "../lib/wait.mjs";

const { STREAM_AUDIENCE, authority, gatewayToken, openStream, ready, refusal, startGateway, startOperator } = mcpgate;

await mcpgate.prepare("a");
let leader = startOperator();
const isLeading = async ({ admin }) => assert.equal(await metric(admin, "mcpgate_operator_leader"), 1);
await eventually(() => isLeading(leader));
let standby = startOperator();
const gateways = [await startGateway([standby, leader], { name: "one" }), await startGateway([standby, leader])];
await Promise.all([standby, ...gateways].map(ready));

const grant = (...tools) => policy("a/r", { rules: [allow(tools)] });
await enforce(corp, ...endpoint("a/backend", (await startEverything()).port), route("a/r"), route("a/other"), grant("echo"));
const urls = gateways.map(({ url }) => `${url}/a/r/mcp`);
const session = await openSession(urls[0]);

async function expectEcho(expected, options = session) {
  for (const url of urls) assert.equal(await call(url, "echo", options), expected);
}

/** A gateway that keeps its updates, and acknowledges them while `accepting`. */
async function simulate(t) {
  const gateway = { updates: [], accepting: true, pings: 0 };
  const socket = await openStream(leader.address, { token: await gatewayToken() }, (line) => {
    const message = JSON.parse(line);
    if (message === "ping") return ++gateway.pings && "pong";
    gateway.updates.push(message.update);
    return gateway.accepting ? "ack" : { reject: "not today" };
  });
  t.after(() => socket.destroy());
  await eventually(() => assert.equal(gateway.updates.length, 1));
  return gateway;
}

const stored = async (name) => JSON.parse(atob((await get(secret(`${SYSTEM}/${name}`))).data["v1.json"]));

test("only the gateways' service account, for our audience, gets the config", async () => {
  await apply(serviceAccount("a/mcpgate-gateway"), serviceAccount(`${SYSTEM}/other`));
  const cases = [
    [{}, /not a hello/],
    [{ token: "" }, /not valid/],
    [{ token: "nonsense" }, /not valid/],
    [{ token: await serviceAccountToken(SYSTEM, "mcpgate-gateway") }, /not valid/],
    [{ token: await serviceAccountToken(SYSTEM, "other", STREAM_AUDIENCE) }, /service account/],
    [{ token: await serviceAccountToken("a", "mcpgate-gateway", STREAM_AUDIENCE) }, /service account/],
    [{ token: await gatewayToken(), protocol: 0 }, /version/],
  ];
  for (const [hello, reason] of cases) {
    const messages = await refusal(leader.address, hello);
    assert.equal(messages.length, 1);
    assert.match(messages[0].refused, reason);
  }
  assert.deepEqual(await refusal(standby.address, { token: await gatewayToken() }), ["standby"]);
  assert.doesNotMatch(leader.log(), /eyJ|nonsense/);
});

test("a gateway without a config is alive, is not ready and serves nothing", async () => {
  const refused = await startGateway([leader], { bearer: "nonsense" });
  await eventually(() => assert.match(refused.log(), /token is not valid/));
  assert.equal((await request(`${refused.admin}/healthz`)).status, 200);
  assert.equal((await request(`${refused.admin}/readyz`)).status, 503);
  assert.ok([404, 503].includes(await call(`${refused.url}/a/r/mcp`, "echo", session)));
  await refused.stop();
});

test("a snapshot is followed by only what changed, and by pings", async (t) => {
  const gateway = await simulate(t);
  assert.deepEqual(Object.keys(gateway.updates[0].routes), ["a/other", "a/r"]);
  await enforce(grant("echo", "get-sum"));
  const { snapshot, issuers, routes, policies, sessionKeys } = gateway.updates[1];
  assert.deepEqual([snapshot, issuers, routes, Object.keys(policies), sessionKeys], [false, {}, {}, ["a/r"], null]);
  await eventually(() => assert.ok(gateway.pings > 0));
  assert.equal(gateway.updates.length, 2);
});

test("a rejection shows in the status of what changed, and the next update starts from the last one accepted", async (t) => {
  const gateway = await simulate(t);
  gateway.accepting = false;
  await apply(grant("echo"));
  assert.equal((await condition(grant(), "Enforced", "False", /simulated/)).reason, "GatewayRejected");
  await condition(route("a/other"), "Enforced", "True");
  gateway.accepting = true;
  await remove(route("a/other"));
  await condition(grant(), "Enforced", "True");
  const { routes, policies } = gateway.updates.at(-1);
  assert.deepEqual([routes, Object.keys(policies)], [{ "a/other": null }, ["a/r"]]);
});

test("a ready gateway pod that never connected is counted and named", async () => {
  const labels = { "app.kubernetes.io/name": "mcpgate", "app.kubernetes.io/component": "gateway" };
  const pod = object("v1", "Pod", `${SYSTEM}/silent`, { spec: { containers: [{ name: "c", image: "none" }] } }, labels);
  await enforce(pod, grant("echo", "a"));
  const status = { conditions: [{ type: "Ready", status: "True" }] };
  await api(`${collectionOf(pod)}/silent/status`, "PATCH", { status });
  await condition(grant(), "Enforced", "False", /silent/);
  assert.equal(await metric(leader.admin, 'mcpgate_operator_gateways{state="disconnected"}'), 1);
  await remove(pod);
  await condition(grant(), "Enforced", "True");
});

test("a new session key seals only once every gateway has it, and sessions outlive the rotation", async (t) => {
  const gateway = await simulate(t);
  const [old] = gateway.updates[0].sessionKeys;
  gateway.accepting = false;
  await patch(secret(`${SYSTEM}/mcpgate-session-keys`), { metadata: { annotations: { "mcpgate.dev/rotate": "1" } } });
  const [, next] = await eventually(() => gateway.updates[1].sessionKeys);
  await consistently(() => assert.deepEqual(gateway.updates.at(-1).sessionKeys, [old, next]), 5);
  await expectEcho("allowed");

  gateway.accepting = true;
  await enforce(grant("echo"));
  await eventually(() => assert.deepEqual(gateway.updates.at(-1).sessionKeys, [next, old]));
  assert.equal((await stored("mcpgate-session-keys")).sealing.material, next);
  await expectEcho("allowed");
  await expectEcho("allowed", await openSession(urls[1]));
});

test("the authority is renewed when it is due, and still vouches for the operator to whoever has the old certificate", async () => {
  const before = await authority();
  const due = JSON.stringify({ ...(await stored("mcpgate-ca")), renewAt: 0 });
  await patch(secret(`${SYSTEM}/mcpgate-ca`), { stringData: { "v1.json": due } });
  await eventually(async () => assert.notEqual(await authority(), before));
  await eventually(() => assert.equal(leader.log().match(/issued this replica's certificate/g).length, 2));
  const gateway = await startGateway([leader], { ca: before });
  await ready(gateway);
  await gateway.stop();
});

for (const signal of ["SIGTERM", "SIGKILL"]) {
  test(`the standby takes over after ${signal}, and sessions go on`, async () => {
    await leader.stop(signal);
    await expectEcho("allowed");
    await apply(grant("get-sum"));
    await eventually(() => expectEcho("denied"));
    [leader, standby] = [standby, startOperator({ address: leader.address })];
    await isLeading(leader);
    await enforce(grant("echo"));
    await eventually(() => expectEcho("allowed"));
  });
}

test("deleting the session keys ends every session", async () => {
  await remove(secret(`${SYSTEM}/mcpgate-session-keys`));
  await eventually(() => expectEcho(404));
  await expectEcho("allowed", await openSession(urls[0]));
});

test("with no gateway, nothing is called enforced", async () => {
  for (const gateway of gateways) await gateway.stop();
  assert.equal((await condition(grant(), "Enforced", "False")).reason, "NoGateways");
});
