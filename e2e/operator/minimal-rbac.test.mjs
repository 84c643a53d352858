// The operator with the rights that the chart gives it under rbac.minimal.
import assert from "node:assert/strict";
import { test } from "node:test";
import { CHART, helm } from "../lib/chart.mjs";
import { metric } from "../lib/http.mjs";
import { prepare, ready, startGateway, startOperator } from "../lib/install.mjs";
import { api, apply, collectionOf, condition, enforce, kubectl } from "../lib/kube.mjs";
import { call, startRecorder } from "../lib/mcp.mjs";
import { NODE_IP, run } from "../lib/processes.mjs";
import { kubeconfigOf } from "../lib/rbac.mjs";
import { SYSTEM, allowAll, corp, endpoint, object, route, secret, serviceAccount } from "../lib/resources.mjs";
import { eventually } from "../lib/wait.mjs";

const render = (template, ...values) =>
  helm("template", CHART, `--namespace=${SYSTEM}`, `--show-only=templates/${template}`, ...values.map((it) => `--set=${it}`));

await prepare("a", "b");
await apply(serviceAccount(`${SYSTEM}/mcpgate-operator`));
await run("kubectl", ["apply", "-f", "-"], { input: await render("rbac.yaml", "rbac.minimal=true") });
const operator = startOperator({ flags: ["--minimal-rbac"], env: { KUBECONFIG: await kubeconfigOf("mcpgate-operator") } });
const gateway = await startGateway([operator]);
await ready(gateway);

const { port, seen } = await startRecorder();
const credentials = { bearerSecretRef: { name: "token", key: "token" } };
const withSecret = (name) => [route(`${name}/secret`, {}, { credentials }), allowAll(`${name}/secret`)];
await apply(corp, ...["a", "b", SYSTEM].flatMap((name) => [...endpoint(`${name}/backend`, port), secret(`${name}/token`, { token: "one" })]));

const outcome = (id) => call(`${gateway.url}/${id}/mcp`, "read");
const ACCOUNT = `--serviceaccount=${SYSTEM}:mcpgate-operator`;
const grantAll = (name) => kubectl("create", "rolebinding", "mcpgate", `-n=${name}`, `--clusterrole=mcpgate-${SYSTEM}:read`, ACCOUNT);

const presents = (id, token) =>
  eventually(async () => {
    assert.equal(await outcome(id), "allowed");
    assert.equal(seen.at(-1).authorization, `Bearer ${token}`);
  }, 60);

test("the chart passes the flag, and grants no tenant's Secrets or pods", async () => {
  assert.match(await render("operator.yaml", "rbac.minimal=true"), /- --minimal-rbac/);
  assert.doesNotMatch(await render("operator.yaml"), /minimal-rbac/);
  for (const verb of ["get", "list", "watch"]) {
    for (const kind of ["secrets", "pods"]) {
      const asked = kubectl("auth", "can-i", verb, kind, "-n=a", `--as=system:serviceaccount:${SYSTEM}:mcpgate-operator`);
      await assert.rejects(asked, /no\n$/);
    }
  }
});

test("a route that needs no tenant's Secret works without a grant", async () => {
  await enforce(route("a/r"), allowAll("a/r"), ...withSecret(SYSTEM));
  assert.equal(await outcome("a/r"), "allowed");
  await presents(`${SYSTEM}/secret`, "one");
});

test("a route that names a Secret is closed until its namespace grants it, and then follows its changes", async () => {
  await apply(...withSecret("a"));
  await condition(route("a/secret"), "ResolvedRefs", "False", /Secret a\/token may not be read .* must grant/);
  await eventually(async () => assert.equal(await outcome("a/secret"), 503));
  await grantAll("a");
  await presents("a/secret", "one");
  await apply(secret("a/token", { token: "two" }));
  await presents("a/secret", "two");
});

test("the right to get one Secret is enough, and taking it away closes the route", async () => {
  await kubectl("create", "role", "one", "-n=b", "--verb=get", "--resource=secrets", "--resource-name=token");
  await kubectl("create", "rolebinding", "one", "-n=b", "--role=one", ACCOUNT);
  await apply(...withSecret("b"));
  await presents("b/secret", "one");
  await apply(secret("b/token", { token: "two" }));
  await presents("b/secret", "two");
  await kubectl("delete", "rolebinding", "one", "-n=b");
  await eventually(async () => assert.equal(await outcome("b/secret"), 503), 70);
  assert.equal(await metric(operator.admin, "mcpgate_operator_secrets"), 2);
});

test("the pods of a namespace that grants them are out of other tenants' reach", async () => {
  await enforce(route("b/r"), allowAll("b/r"));
  assert.equal(await outcome("b/r"), "allowed");
  const pod = object("v1", "Pod", "a/private", { spec: { containers: [{ name: "c", image: "none" }] } });
  await apply(pod);
  await api(`${collectionOf(pod)}/private/status`, "PATCH", { status: { podIP: NODE_IP, podIPs: [{ ip: NODE_IP }] } });
  await condition(route("b/r"), "ResolvedRefs", "False", /another namespace's pod/);
  await eventually(async () => assert.equal(await outcome("b/r"), 503));
  assert.equal(await outcome("a/r"), "allowed");
  assert.doesNotMatch(operator.log(), /cannot watch.*forbidden/);
});
