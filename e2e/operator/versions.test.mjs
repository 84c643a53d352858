// Gateways of two releases under one operator. The old one is a stand-in; e2e/upgrade runs the real one.
import assert from "node:assert/strict";
import { test } from "node:test";
import { gatewayToken, openStream, prepare, ready, startGateway, startOperator } from "../lib/install.mjs";
import { apply, condition, enforce, get } from "../lib/kube.mjs";
import { call, startRecorder } from "../lib/mcp.mjs";
import { SYSTEM, allow, allowAll, corp, policy, route, secret, token } from "../lib/resources.mjs";
import * as versions from "../lib/versions.mjs";
import { consistently, eventually } from "../lib/wait.mjs";

const { beginCall, finishCall, sealing } = versions;
const flags = ["--request-state-grace-seconds=8"];

await prepare();
let operator = startOperator({ flags });
const gateway = await startGateway([operator]);
await ready(gateway);
const [backend, stateful] = [await startRecorder(), await versions.startStatefulServer()];
const needing = versions.routesWithNewFeatures(backend.url);
const plain = route(`${SYSTEM}/plain`, {}, { url: backend.url });
await enforce(
  ...[corp, plain, allowAll(`${SYSTEM}/plain`), versions.dryRunOnQuery("plain"), ...Object.values(needing).flat()],
  ...[route(`${SYSTEM}/stateful`, {}, { url: stateful.url }), allowAll(`${SYSTEM}/stateful`)],
);
const keyOf = ({ metadata }) => `${metadata.namespace}/${metadata.name}`;
const urlOf = (key) => `${gateway.url}/${key}/mcp`;
const statefulUrl = urlOf(`${SYSTEM}/stateful`);

/** Speaks as release 4e69418 did: it announces nothing, and rejects an update that has a later field. */
async function standIn(t, hello = {}) {
  const old = { issuers: {}, routes: {}, policies: {}, rejected: [] };
  const socket = await openStream(operator.address, { token: await gatewayToken(), name: "old", ...hello }, (line) => {
    const { update } = JSON.parse(line);
    if (!update) return "pong";
    const unknown = /"(subjectClaims|headers|forwardQuery|listedOnly|requestState)":|in request\.query/.exec(line)?.[0];
    if (unknown && !hello.features) return old.rejected.push(unknown) && { reject: `unknown field ${unknown}` };
    for (const kind of ["issuers", "routes", "policies"]) Object.assign(old[kind], update[kind]);
    return "ack";
  });
  old.leave = () => socket.destroy();
  t.after(old.leave);
  await eventually(() => assert.ok(old.routes[keyOf(plain)], `rejected ${old.rejected}`));
  return old;
}

async function restartOperator() {
  await operator.stop();
  operator = startOperator({ address: operator.address, flags });
  await eventually(() => assert.match(operator.log(), /a gateway connected/));
}

test("a fresh install refuses a plain requestState, and another caller's, from the start", async () => {
  assert.equal(await sealing(statefulUrl), "required");
  const state = await beginCall(statefulUrl);
  assert.equal(await finishCall(statefulUrl, state, { bearer: await token({ sub: "eve" }) }), false);
  assert.equal(await finishCall(statefulUrl, state), true);
});

test("only the routes that need a feature close on an old gateway, and their status says why", async (t) => {
  const old = await standIn(t);
  for (const [feature, [needy]] of Object.entries(needing)) {
    const { unavailable, backends, path } = old.routes[keyOf(needy)];
    assert.deepEqual([unavailable, backends, path], [`this gateway is too old for ${feature}`, [], `/${keyOf(needy)}/mcp`]);
    const { reason } = await condition(needy, "Enforced", "False", new RegExp(`old lacks ${feature}$`));
    assert.equal(reason, "GatewayTooOld");
    assert.equal(await call(urlOf(keyOf(needy)), "read"), "allowed");
  }
  await condition(needing.subjectClaims.at(-1), "Enforced", "False", /lacks subjectClaims/);
  await condition(needing["request.query"].at(-1), "Enforced", "False", /lacks request.query/);
  await condition(plain, "Enforced", "True");
  assert.deepEqual([old.routes[keyOf(plain)].unavailable, old.routes[keyOf(plain)].policies], [null, [keyOf(plain)]]);

  await enforce(policy(keyOf(plain), { rules: [allow(["write"])] }));
  assert.deepEqual(old.policies[keyOf(plain)].rules[0].tools, ["write"]);
  assert.deepEqual(old.rejected, []);
  old.leave();
  for (const [needy] of Object.values(needing)) await condition(needy, "Enforced", "True");
});

test("a route opens again on an old gateway when its policy no longer needs the feature", async (t) => {
  const old = await standIn(t);
  const [guarded, , guard] = needing["request.query"];
  await condition(guarded, "Enforced", "False", /lacks/);
  await enforce({ ...guard, spec: { ...guard.spec, rules: [allow(["read"])] } }, guarded);
  assert.equal(old.routes[keyOf(guarded)].unavailable, null);
  assert.ok(old.routes[keyOf(guarded)].policies.includes(keyOf(guard)));
  await apply(guard);
  await eventually(() => assert.match(old.routes[keyOf(guarded)].unavailable, /too old/));
  assert.equal(old.policies[keyOf(guard)], null);
});

test("a gateway loses only the routes whose features it does not announce", async (t) => {
  const { routes } = await standIn(t, { features: ["headers", "somethingLater"] });
  assert.deepEqual(routes[keyOf(needing.headers[0])].backends[0].headers.set, { "x-fixed": "yes" });
  assert.match(routes[keyOf(needing.listedOnly[0])].unavailable, /too old/);
});

test("sealing is off beside an old gateway, then optional, then required, and a new leader goes on from there", async (t) => {
  const stored = async () =>
    JSON.parse(atob((await get(secret(`${SYSTEM}/mcpgate-session-keys`))).data["v1.json"])).requestState;
  const old = await standIn(t);
  await consistently(async () => assert.equal(await sealing(statefulUrl), "off"), 17);
  old.leave();
  await restartOperator();
  await consistently(async () => assert.equal(await sealing(statefulUrl), "off"), 3);
  await eventually(async () => assert.equal(await sealing(statefulUrl), "optional"));
  await eventually(async () => assert.equal(await sealing(statefulUrl), "required"));

  await eventually(async () => assert.equal(await stored(), "required"));
  await restartOperator();
  await consistently(async () => assert.equal(await sealing(statefulUrl), "required"), 3);
  await standIn(t);
  await eventually(async () => assert.equal(await sealing(statefulUrl), "off"));
});
