// Broken resources, with no webhook in the way: access never widens, and the status names the field.
import assert from "node:assert/strict";
import { test } from "node:test";
import { metric } from "../lib/http.mjs";
import { install, ready, startGateway, startOperator } from "../lib/install.mjs";
import { apply, condition, enforce, get, kubectl, kubectlOn, remove } from "../lib/kube.mjs";
import { call, startRecorder } from "../lib/mcp.mjs";
import { allow, allowAll, auth, corp, deny, endpoint, policy, route, secret } from "../lib/resources.mjs";
import { eventually } from "../lib/wait.mjs";

let { operator, gateways } = await install({ namespaces: ["a"] });
const backend = await startRecorder();
await enforce(corp, ...endpoint("a/backend", backend.port), route("a/healthy"), allowAll("a/healthy"));
const outcome = (name, tool) => call(`${gateways[0].url}/a/${name}/mcp`, tool);
const on = (name, spec) => policy(`a/${name}-extra`, { targetRefs: [{ name }], ...spec });

const nested = Array.from({ length: 300 }).reduce((inner) => ({ inner }), "end");
const broken = {
  cel: { field: /spec\.rules\[0\]\.when/, spec: { rules: [deny(["secret"], { when: "jwt.sub ==" })] } },
  cedar: { field: /spec\.cedar\.policies\[0\]/, spec: { cedar: { policies: ["forbid(principal,"] } } },
  misspelt: { field: /rulez/, spec: { rulez: [deny(["secret"])] } },
  nested: { field: /nested/, spec: { nested } },
};
const needsSecret = route("a/secret", {}, { credentials: { bearerSecretRef: { name: "credential", key: "token" } } });

async function expectClosed(name) {
  const { field, spec } = broken[name];
  await condition(on(name, spec), "Accepted", "False", field);
  await condition(on(name, spec), "Ready", "False", field);
  await condition(on(name, spec), "Enforced", "False");
  assert.ok(["denied", 503].includes(await outcome(name, "secret")));
  assert.equal(await outcome("healthy", "secret"), "allowed");
}

for (const [name, { spec }] of Object.entries(broken)) {
  test(`a policy that could deny fails closed, on create and on update: ${name}`, async () => {
    await enforce(route(`a/${name}`), allowAll(`a/${name}`));
    await apply(on(name, spec));
    await expectClosed(name);
    await enforce(on(name, { rules: [deny(["write"])] }));
    assert.equal(await outcome(name, "secret"), "allowed");
    await apply(on(name, spec));
    await expectClosed(name);
  });
}

for (const validation of ["false", "warn", "strict"]) {
  test(`a misspelt narrowing field grants nothing with --validate=${validation}`, async () => {
    const misspelt = policy(`a/${validation}`, { rules: [allow(["*"], { mode: ["read"] })] });
    await kubectlOn([route(`a/${validation}`), misspelt], "apply", `--validate=${validation}`);
    await condition(misspelt, "Accepted", "False", /mode/);
    assert.ok(["denied", 503].includes(await outcome(validation, "write")));
  });
}

test("the schema refuses what it can express", async () => {
  await assert.rejects(apply(policy("a/bad", { rules: [allow([])] })), /spec\.rules\[0\]\.tools/);
  await assert.rejects(
    apply(route("a/bad", { allowUnauthenticated: true })),
    /either authRefs or allowUnauthenticated/,
  );
  await assert.rejects(apply(auth("a/bad", { algorithms: ["HS256"] })), /HS256/);
});

test("a route follows its Secret as it appears, changes and goes, and only that Secret is held", async () => {
  await apply(needsSecret, allowAll("a/secret"), secret("a/unrelated", { token: "unrelated" }));
  await condition(needsSecret, "ResolvedRefs", "False", /bearerSecretRef.*credential/);
  assert.equal(await outcome("secret", "read"), 503);
  for (const token of ["first-value", "second-value"]) {
    await apply(secret("a/credential", { token: ` ${token}\n` }));
    await eventually(async () => {
      assert.equal(await outcome("secret", "read"), "allowed");
      assert.equal(backend.seen.at(-1).authorization, `Bearer ${token}`);
    });
  }
  assert.equal(await metric(operator.admin, "mcpgate_operator_secrets"), 1);
  await remove(secret("a/credential"));
  await condition(needsSecret, "ResolvedRefs", "False");
  assert.equal(await outcome("secret", "read"), 503);
  assert.equal(await metric(operator.admin, "mcpgate_operator_secrets"), 0);
  const told = operator.log() + gateways[0].log() + (await kubectl("get", "mcpgate,events", "-A", "-o", "json"));
  assert.doesNotMatch(told, /first-value|second-value/);
});

test("objects may arrive in any order", async () => {
  const late = route("a/late", { authRefs: [{ name: "late" }] }, { service: { name: "late", port: 80 } });
  await apply(allowAll("a/late"));
  await condition(allowAll("a/late"), "ResolvedRefs", "False", /late/);
  await apply(late);
  await condition(late, "ResolvedRefs", "False", /authRefs\[0\]/);
  assert.equal(await outcome("late", "read"), 503);
  await apply(auth("a/late"), ...endpoint("a/late", backend.port));
  for (const resource of [late, allowAll("a/late")]) await condition(resource, "Ready", "True");
  // A route is ready before its Service has an endpoint.
  await eventually(async () => assert.equal(await outcome("late", "read"), "allowed"));
});

test("a policy that targets nothing says so, and follows a route's labels", async () => {
  const selecting = policy("a/selecting", {
    targetRefs: undefined,
    selector: { matchLabels: { tier: "x" } },
    rules: [allow(["*"])],
  });
  await apply(selecting, route("a/labelled"));
  await condition(selecting, "ResolvedRefs", "False", /no route/i);
  assert.equal((await get(selecting)).status.routes, 0);
  await kubectl("label", "mcproute/labelled", "--namespace=a", "tier=x");
  await condition(selecting, "Enforced", "True");
  assert.equal(await outcome("labelled", "read"), "allowed");
});

test("a broken resource gets a warning Event and is counted", async () => {
  const events = await kubectl("events", "--namespace=a", "--for=mcpauthpolicy/cel-extra");
  assert.match(events, /Warning +Invalid.*spec\.rules\[0\]\.when/);
  const unready = () => metric(operator.admin, 'mcpgate_operator_resources{kind="McpAuthPolicy",ready="false"}');
  await eventually(async () => assert.equal(await unready(), 7));
});

test("all of it stays closed after the operator and the gateways start afresh, and no status is rewritten", async () => {
  const versions = () => kubectl("get", "mcpgate", "-A", "-o", "jsonpath={.items[*].metadata.resourceVersion}");
  const before = await versions();
  assert.equal(await operator.stop(), 0);
  for (const gateway of gateways) assert.equal(await gateway.stop(), 0);

  const unseen = route("a/unseen");
  await apply(unseen);
  assert.deepEqual((await get(unseen)).status, { observedGeneration: -1 });

  operator = startOperator();
  gateways = [await startGateway([operator])];
  await ready(gateways[0]);
  for (const name of Object.keys(broken)) await expectClosed(name);
  assert.equal(await outcome("secret", "read"), 503);
  await condition(unseen, "Ready", "True");
  await remove(unseen);
  assert.equal(await versions(), before);
});
