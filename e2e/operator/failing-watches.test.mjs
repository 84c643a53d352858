// An operator that loses the right to watch pods or endpoints. Rules must go on changing, and no route may gain an address.
import assert from "node:assert/strict";
import { test } from "node:test";
import { metric } from "../lib/http.mjs";
import { prepare, ready, startGateway, startOperator } from "../lib/install.mjs";
import { apply, condition, enforce, remove } from "../lib/kube.mjs";
import { call, startRecorder } from "../lib/mcp.mjs";
import { run } from "../lib/processes.mjs";
import { grant, kubeconfigOf } from "../lib/rbac.mjs";
import { SYSTEM, allow, allowAll, corp, deny, endpoint, policy, route, serviceAccount } from "../lib/resources.mjs";
import { consistently, eventually } from "../lib/wait.mjs";

await prepare("a");
const { port, seen } = await startRecorder();
const others = ["services", "secrets", "configmaps", "leases", "tokenreviews", "events", "*/status"];
const [pods, slices] = ["pods", "endpointslices"].map((name) => grant("", name, [name]));
await apply(
  serviceAccount(`${SYSTEM}/operator`),
  ...grant("", "others", [...others, "mcproutes", "mcpjwtauths", "mcpauthpolicies"]),
  ...pods,
  ...slices,
);
const env = { KUBECONFIG: await kubeconfigOf("operator") };
let operator = startOperator({ env });
const gateway = await startGateway([operator]);
await ready(gateway);
const open = (id, name = "backend") => [route(id, {}, { service: { name, port: 80 } }), allowAll(id)];
await enforce(
  corp,
  ...["a/backend", "a/spare", `${SYSTEM}/backend`].flatMap((id) => endpoint(id, port)),
  ...["a/r", "a/doomed", `${SYSTEM}/r`].flatMap((id) => open(id)),
);

const outcome = (id, tool = "read") => call(`${gateway.url}/${id}/mcp`, tool);
const becomes = (id, tool, expected) => eventually(async () => assert.equal(await outcome(id, tool), expected));
const denying = (...tools) => policy("a/r", { rules: [allow(["*"]), deny(tools)] });

test("while neither can be watched, access still narrows and nothing else changes", async () => {
  const errors = (kind) => metric(operator.admin, `mcpgate_operator_watch_errors_total{kind="${kind}"}`);
  const before = { Pod: await errors("Pod"), EndpointSlice: await errors("EndpointSlice") };
  // The API server checks rights when a watch is renewed, which takes up to a minute.
  await remove(...pods, ...slices);
  for (const kind in before) await eventually(async () => assert.ok((await errors(kind)) > before[kind] + 2), 90);

  await apply(denying("secret"));
  await becomes("a/r", "secret", "denied");
  await remove(route("a/doomed"));
  await becomes("a/doomed", "read", 404);
  assert.equal(await outcome("a/r"), "allowed");
  await condition(denying(), "Enforced", "False", /any gateway pod that the operator cannot list/);
});

test("a route to a Service that was not in use stays closed, and says why", async () => {
  await apply(...open("a/new", "spare"));
  await condition(route("a/new"), "ResolvedRefs", "False", /Service a\/spare cannot be checked/);
  await becomes("a/new", "read", 503);
});

test("without pods, a tenant's new endpoint is not dialled and its old one is dropped", async () => {
  // A second address of the test's own network namespace, on which the recorder listens too.
  const moved = "10.240.0.77";
  await run("ip", ["address", "add", `${moved}/32`, "dev", "lo"]);
  await apply(...slices, ...endpoint("a/backend", port, moved));
  await becomes("a/r", "read", 503);
  await condition(route("a/r"), "ResolvedRefs", "False", /a new endpoint cannot be checked/);
  const calls = seen.length;
  await consistently(async () => assert.equal(await outcome("a/r"), 503), 3);
  assert.equal(seen.length, calls);

  await apply(...pods);
  for (const id of ["a/r", "a/new"]) await becomes(id, "read", "allowed");
  await condition(denying(), "Enforced", "True");
});

test("a new leader that cannot list pods leaves gateways alone until a change waits, and then fails closed", async () => {
  await operator.stop();
  await remove(...pods);
  operator = startOperator({ address: operator.address, env });
  await eventually(() => assert.match(operator.log(), /no longer waiting for it/));
  await consistently(async () => assert.equal(await outcome("a/r"), "allowed"), 4);

  await apply(policy(`${SYSTEM}/r`, { rules: [allow(["read"])] }));
  await becomes(`${SYSTEM}/r`, "write", "denied");
  assert.deepEqual([await outcome(`${SYSTEM}/r`), await outcome("a/r")], ["allowed", 503]);
  await condition(route("a/r"), "ResolvedRefs", "False", /cannot be checked/);
  await apply(...pods);
  await becomes("a/r", "read", "allowed");
});
