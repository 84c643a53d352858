// Run by ./operator. A change is timed from just before its request to the API server until every gateway has it.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { cpus } from "node:os";
import { metric } from "../lib/http.mjs";
import { gatewayToken, openStream, prepare, ready, startGateway, startOperator } from "../lib/install.mjs";
import { api, collectionOf, patch } from "../lib/kube.mjs";
import { call, startRecorder } from "../lib/mcp.mjs";
import { allow, corp, deny, endpoint, policy, route } from "../lib/resources.mjs";
import { eventually, sleep } from "../lib/wait.mjs";
import { range } from "./lib/workload.mjs";

const [NAMESPACES, ROUTES, POLICIES, SIMULATED, CHANGES] = [50, 1000, 5000, 200, 40];
const PATIENCE = 900;

const report = (name, value) => console.log(`${name.padEnd(72)} ${value}`);
const routeId = (index) => `team-${index % NAMESPACES}/route-${index % ROUTES}`;

function policyAt(index) {
  const [namespace, name] = routeId(index).split("/");
  const rules = range(4).map((rule) =>
    allow([`tool-${index}-${rule}`, `family-${rule}.*`], { subjects: [`group:g${index}`] }),
  );
  return policy(`${namespace}/policy-${index}`, { targetRefs: [{ name }], rules });
}

async function create(objects) {
  const queue = objects.values();
  const worker = async () => {
    for (const object of queue) await api(collectionOf(object), "POST", object);
  };
  await Promise.all(range(8).map(worker));
}

function memory({ pid }) {
  const status = readFileSync(`/proc/${pid}/status`, "utf8");
  const mebibytes = (field) => (new RegExp(`${field}:\\s+(\\d+)`).exec(status)[1] / 1024).toFixed(0);
  return `${mebibytes("VmRSS")} MiB (peak ${mebibytes("VmHWM")})`;
}

let granted = true;

const veto = policy("team-0/veto", { targetRefs: [{ name: "route-0" }], rules: [deny(["read"])] });

// Three ways to grant or revoke the tool. Each run makes an even number of changes, so it ends granted.
const editPolicy = () => patch(policyAt(0), { spec: { rules: [allow([granted ? "read" : "write"])] } });
const toggleVeto = () => (granted ? api(`${collectionOf(veto)}/veto`, "DELETE") : api(collectionOf(veto), "POST", veto));
function editRoute() {
  const { spec } = route(routeId(0), {}, { expose: { tools: [granted ? "*" : "write"] } });
  return patch(route(routeId(0)), { spec });
}

/** Grants and revokes in turn. `arrived` resolves when the change has reached everyone who is waited for. */
async function measure(name, makeChange, gatewayCount, arrived) {
  const sent = () => metric(operator.admin, "mcpgate_operator_stream_sent_bytes_total");
  const [times, before] = [[], await sent()];
  for (let change = 0; change < CHANGES; change++) {
    await sleep(500);
    granted = !granted;
    const started = performance.now();
    await Promise.all([arrived(), makeChange()]);
    times.push(performance.now() - started);
  }
  times.sort((a, b) => a - b);
  report(`${name}: median, slowest`, `${times[CHANGES >> 1].toFixed(0)} ms, ${times.at(-1).toFixed(0)} ms`);
  report(
    "  bytes sent to each gateway for one change",
    (((await sent()) - before) / CHANGES / gatewayCount).toFixed(0),
  );
}

/** Asks each real gateway until its answer to a call has changed. */
function enforcing() {
  const expected = granted ? "allowed" : "denied";
  const follow = async ({ url }) => {
    for (
      const deadline = Date.now() + 30_000;
      (await call(`${url}/${routeId(0)}/mcp`, "read")) !== expected;
      await sleep(2)
    ) {
      assert.ok(Date.now() < deadline, `${url} never ${expected} the call`);
    }
  };
  return Promise.all(gateways.map(follow));
}

const namespaces = range(NAMESPACES).map((index) => `team-${index}`);
const { port } = await startRecorder();
await prepare(...namespaces);
await create([corp, ...namespaces.flatMap((name) => endpoint(`${name}/backend`, port))]);
await create([...range(ROUTES).map((index) => route(routeId(index))), ...range(POLICIES).map(policyAt)]);
console.log(`${ROUTES} routes and ${POLICIES} policies of 4 rules, on ${cpus().length} x ${cpus()[0].model}`);

const started = performance.now();
const sinceStart = () => `${((performance.now() - started) / 1000).toFixed(1)} s`;
const operator = startOperator();
const gateways = await Promise.all(
  ["one", "two"].map((name) => startGateway([operator], { name, flags: ["--audit-log=off"] })),
);
await eventually(() => Promise.all(gateways.map(ready)), PATIENCE);
report("from the operator's start until two gateways are ready", sinceStart());
report(
  "  bytes in a snapshot",
  ((await metric(operator.admin, "mcpgate_operator_stream_sent_bytes_total")) / 2).toFixed(0),
);
const written = () => metric(operator.admin, 'mcpgate_operator_status_writes_total{result="written"}');
await eventually(async () => assert.ok((await written()) > ROUTES + POLICIES), PATIENCE);
report("  until every status is written", sinceStart());
await Promise.all([enforcing(), editPolicy()]);
await sleep(10_000);

await measure("a policy edited, until two gateways enforce it", editPolicy, 2, enforcing);
await measure("a policy created or deleted, likewise", toggleVeto, 2, enforcing);
await measure("a route edited, likewise", editRoute, 2, enforcing);
report("operator's memory", memory(operator));
report("a gateway's memory", memory(gateways[0]));

let waiting, allArrived;
const arrivals = () => new Promise((resolve) => ([waiting, allArrived] = [SIMULATED, resolve]));
const hello = { token: await gatewayToken() };
const connecting = performance.now();
const snapshots = arrivals();
for (let count = 0; count < SIMULATED; count++) {
  await openStream(operator.address, hello, (line) => {
    if (line === '"ping"') return "pong";
    assert.ok(line.startsWith('{"update"'), line);
    if (--waiting === 0) allArrived();
    return "ack";
  });
}
await snapshots;
report(
  `${SIMULATED} simulated gateways connect and get a snapshot`,
  `${((performance.now() - connecting) / 1000).toFixed(1)} s`,
);
await measure(`a policy edited, until ${SIMULATED} simulated gateways have it`, editPolicy, SIMULATED + 2, arrivals);
report("operator's memory", memory(operator));
process.exit();
