// An operator that cannot list everything, because its role lacks something.
import assert from "node:assert/strict";
import { test } from "node:test";
import { metric, request } from "../lib/http.mjs";
import { prepare, ready, startGateway, startOperator } from "../lib/install.mjs";
import { api, apply, collectionOf, condition, enforce, patch, remove } from "../lib/kube.mjs";
import { call, startRecorder } from "../lib/mcp.mjs";
import { grant, kubeconfigOf } from "../lib/rbac.mjs";
import { SYSTEM, allowAll, corp, deny, endpoint, policy, route, serviceAccount } from "../lib/resources.mjs";
import { consistently, eventually } from "../lib/wait.mjs";

await prepare("a", "b");
const { port } = await startRecorder();
const allButPolicies = ["pods", "services", "configmaps", "endpointslices", "leases", "tokenreviews", "events"];
await apply(
  serviceAccount(`${SYSTEM}/operator`),
  ...grant("", "most", [...allButPolicies, "mcproutes", "mcpjwtauths", "*/status"]),
  ...["a", "b"].flatMap((name) => [...endpoint(`${name}/backend`, port), route(`${name}/r`), allowAll(`${name}/r`)]),
  ...grant("a", "policies", ["mcpauthpolicies"]),
  ...grant("", "secret-names", ["secrets"], ["list", "watch"]),
  ...grant(SYSTEM, "secrets", ["secrets"]),
  route("a/unreadable", {}, { credentials: { bearerSecretRef: { name: "token", key: "token" } } }),
  corp,
  policy(`${SYSTEM}/guardrail`, { scope: "Cluster", targetRefs: undefined, rules: [deny(["secret"])] }),
);
const KUBECONFIG = await kubeconfigOf("operator");
const operator = startOperator({ flags: ["--watch-namespaces=a,b"], env: { KUBECONFIG } });
const gateway = await startGateway([operator]);

test("it pushes nothing while it cannot see the guardrails", async () => {
  await eventually(async () => assert.match(operator.log(), /cannot watch.*McpAuthPolicy.*forbidden/));
  await consistently(async () => assert.equal((await request(`${gateway.admin}/readyz`)).status, 503), 15);
  await apply(...grant(SYSTEM, "policies", ["mcpauthpolicies"]));
  await ready(gateway);
  assert.equal(await call(`${gateway.url}/a/r/mcp`, "secret"), "denied");
});

test("a Secret that it may not read closes only the route that names it", async () => {
  assert.equal(await call(`${gateway.url}/a/unreadable/mcp`, "read"), 503);
  await condition(route("a/unreadable"), "ResolvedRefs", "False", /Secret a\/token may not be read/);
});

test("a tenant's namespace that it may not list is left out whole, and holds up no other", async () => {
  assert.equal(await call(`${gateway.url}/a/r/mcp`, "read"), "allowed");
  assert.equal(await call(`${gateway.url}/b/r/mcp`, "read"), 404);
  await remove(allowAll("a/r"));
  await eventually(async () => assert.equal(await call(`${gateway.url}/a/r/mcp`, "read"), "denied"));
  await enforce(...grant("b", "policies", ["mcpauthpolicies"]), route("b/r"));
  assert.equal(await call(`${gateway.url}/b/r/mcp`, "read"), "allowed");
});

test("a tenant that takes the operator's rights away keeps its path, and gains nothing", async () => {
  await enforce(route("a/rival", { path: "/rival" }), allowAll("a/rival"));
  await enforce(route("b/holder", { path: "/held" }), policy("b/holder", { rules: [deny(["read"])] }));
  const errors = () => metric(operator.admin, "mcpgate_operator_watch_errors_total");
  const before = await errors();
  // The API server checks rights when a watch is renewed.
  await remove(...grant("b", "policies", ["mcpauthpolicies"]));
  await eventually(async () => assert.ok((await errors()) > before), 70);

  // These must be done within the 10 seconds for which the namespace is still served, and kubectl is slow to start.
  await patch(route("b/r"), { spec: { path: "/moved" } });
  await api(collectionOf(allowAll("a/r")), "POST", allowAll("a/r"));
  await condition(allowAll("a/r"), "Enforced", "True");
  const outcomes = () => Promise.all(["a/r/mcp", "b/r/mcp", "moved"].map((at) => call(`${gateway.url}/${at}`, "read")));
  assert.deepEqual(await outcomes(), ["allowed", "allowed", 404]);
  await eventually(async () => assert.deepEqual(await outcomes(), ["allowed", 404, 404]));

  await apply(route("a/rival", { path: "/held" }));
  await condition(route("a/rival"), "Accepted", "False", /overlaps/);
  await apply(...grant("b", "policies", ["mcpauthpolicies"]));
  await eventually(async () => assert.deepEqual(await outcomes(), ["allowed", 404, "allowed"]));
  assert.equal(await call(`${gateway.url}/held`, "read"), "denied");
});
