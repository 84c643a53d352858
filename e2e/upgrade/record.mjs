// Records what the release in MCPGATE stores and hands out, as fixtures. See cli/tests/releases/README.md.
import assert from "node:assert/strict";
import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { parse } from "../lib/chart.mjs";
import { prepare, ready, startGateway, startOperator } from "../lib/install.mjs";
import { enforce, get } from "../lib/kube.mjs";
import { MCPGATE, run } from "../lib/processes.mjs";
import { BACKENDS, replay, sendRecorded, startBackends } from "../lib/releases.mjs";
import { SYSTEM, allow, corp, deny, object, policy, route, token } from "../lib/resources.mjs";

const file = (name) => join(process.argv[2], name);
const save = (name, value) => writeFileSync(file(name), `${JSON.stringify(value, null, 1)}\n`);

/** The fields of a schema that none of the values sets. */
function unusedFields(schema, values, path) {
  if (schema.items) return unusedFields(schema.items, values.flat(), path);
  return Object.entries(schema.properties ?? {}).flatMap(([key, inner]) => {
    const set = values.map((value) => value[key]).filter((value) => value !== undefined);
    return set.length === 0 ? [`${path}.${key}`] : unusedFields(inner, set, `${path}.${key}`);
  });
}

const backends = ["a", "b"].map((name) => ({ name, url: `${BACKENDS}/${name}` }));
const served = [
  corp,
  route(`${SYSTEM}/single`, { path: "/single", backends: backends.slice(0, 1) }),
  route(`${SYSTEM}/merged`, { path: "/merged", backends }),
  policy(`${SYSTEM}/tools`, {
    targetRefs: [{ name: "single" }, { name: "merged" }],
    rules: [allow(["*"], { name: "all" }), deny(["delete"], { name: "no-deletes" })],
  }),
];

const resources = [...served, ...parse(readFileSync(file("resources.yaml"), "utf8"))];
for (const { spec: definition } of parse(await run(MCPGATE, ["crds"]))) {
  const { kind } = definition.names;
  const specs = resources.filter((resource) => resource.kind === kind).map(({ spec }) => spec);
  assert.deepEqual(unusedFields(definition.versions[0].schema.openAPIV3Schema.properties.spec, specs, kind), []);
}
await run(MCPGATE, ["check", "--assume-secrets", "-f", file("resources.yaml")]);
await run(MCPGATE, ["test", file("tests.yaml"), "-f", file("resources.yaml")]);

const seen = await startBackends();
await prepare();
const operator = startOperator();
const gateway = await startGateway([operator]);
await ready(gateway);
await enforce(...served);

const bearer = await token({ exp: Date.UTC(2100, 0) / 1000 });
const message = (method, params) => ({ jsonrpc: "2.0", id: 1, method, params });
const call = (name, more) => message("tools/call", { name, arguments: { path: "/a" }, ...more });

/** Opens a session. `sealed` sends a message in it and returns the first group that the pattern finds in the answer. */
async function open(path) {
  const hello = { protocolVersion: "2025-11-25", capabilities: { roots: {} }, clientInfo: { name: "e2e", version: "1" } };
  const { headers } = await sendRecorded(gateway, bearer, { path, body: message("initialize", hello) });
  const session = { path, headers: { "mcp-protocol-version": "2025-11-25", "mcp-session-id": headers["mcp-session-id"] } };
  const sealed = async (body, pattern) => pattern.exec((await sendRecorded(gateway, bearer, { ...session, body })).text)[1];
  return [session, sealed];
}

const [[single, sealedBySingle], [merged, sealedByMerged]] = [await open("/single"), await open("/merged")];
const taskId = /"taskId":"(.*?)"/;
const [toA, toB] = ["a", "b"].map((name) => [` /${name} `, `mcp-session-id: session-${name}`]);
const requests = [
  { name: "a session", ...single, body: call("read"), forwarded: [...toA, '"read"'] },
  { name: "a denied call", ...single, body: call("delete"), forwarded: [] },
  { name: "a session of another route", ...single, path: "/merged", body: call("a_read"), forwarded: [] },
  { name: "a merged session", ...merged, body: call("b_read"), forwarded: [...toB, '"read"'] },
  {
    name: "a task",
    ...single,
    body: message("tasks/get", { taskId: await sealedBySingle(call("read", { task: {} }), taskId) }),
    forwarded: [...toA, '"task-1"'],
  },
  {
    name: "a task on a merged route",
    ...merged,
    body: message("tasks/get", { taskId: await sealedByMerged(call("b_read", { task: {} }), taskId) }),
    forwarded: [...toB, '"task-1"'],
  },
  {
    name: "a cursor",
    ...merged,
    body: message("tools/list", { cursor: await sealedByMerged(message("tools/list", {}), /"nextCursor":"(.*?)"/) }),
    forwarded: [...toB, '"page-2"'],
  },
  {
    name: "a reply to a server's request",
    ...merged,
    body: { jsonrpc: "2.0", id: await sealedByMerged(call("b_ask"), /"id":"(.*?)"/), result: { roots: [] } },
    forwarded: [...toB, '"question-1"'],
  },
  {
    name: "an event id",
    ...merged,
    headers: { ...merged.headers, "last-event-id": await sealedByMerged(call("b_ask"), /^id: ?(.*)$/m) },
    forwarded: [...toB, "last-event-id: event-1"],
  },
];

// A second replica shows that the ids need no state, and its audit log holds only these requests, in order.
writeFileSync(file("audit.jsonl"), "");
const replica = await startGateway([operator], {
  name: "replica",
  flags: [`--audit-log=${file("audit.jsonl")}`, "--audit-arguments", "--workers=1"],
});
await ready(replica);
await replay(replica, { token: bearer, requests }, seen);
save("requests.json", { token: bearer, requests });

const own = [
  ["Secret", "mcpgate-session-keys"],
  ["Secret", "mcpgate-ca"],
  ["ConfigMap", "mcpgate-ca"],
].map(([kind, name]) => object("v1", kind, `${SYSTEM}/${name}`));
const items = await Promise.all([...own, ...served].map(get));
for (const item of items) {
  const { name, namespace, labels, annotations = {} } = item.metadata;
  delete annotations["kubectl.kubernetes.io/last-applied-configuration"];
  item.metadata = { name, namespace, labels, annotations };
}
save("cluster.json", { apiVersion: "v1", kind: "List", items });
await replica.stop();
process.exit();
