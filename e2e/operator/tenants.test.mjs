// Whoever can write resources in one namespace gains nothing in another.
import assert from "node:assert/strict";
import { test } from "node:test";
import { jsonServer, listen, metric } from "../lib/http.mjs";
import { install } from "../lib/install.mjs";
import { api, apply, clusterFile, collectionOf, condition, enforce, get, remove } from "../lib/kube.mjs";
import { call, startRecorder } from "../lib/mcp.mjs";
import { NODE_IP } from "../lib/processes.mjs";
import * as make from "../lib/resources.mjs";
import { eventually } from "../lib/wait.mjs";

const { AUDIENCE, ISSUER, JWKS, SYSTEM, allow, allowAll, auth, corp, deny, endpoint, policy, route, secret } = make;

// The node's address is on the list. Loopback, where the same servers listen, is not.
const { operator, gateways } = await install({ namespaces: ["a", "b"], operatorFlags: [`--allowed-hosts=${NODE_IP}`] });
const backend = await startRecorder();
const neighbour = await startRecorder();
const secretRef = { name: "credential", key: "value" };
await enforce(corp, secret("a/credential", { value: "x" }), ...endpoint("a/backend", backend.port));
await enforce(...endpoint("b/backend", neighbour.port), route("b/r", { path: "/b-holds" }), allowAll("b/r"));

const at = (path, options, tool = "read") => call(gateways[0].url + path, tool, options);
const outcome = (id, options) => at(`/${id}/mcp`, options);
const notReady = (resource, message) => condition(resource, "Ready", "False", message);

async function expectNeighbourServed() {
  const before = neighbour.seen.length;
  assert.equal(await at("/b-holds"), "allowed");
  assert.ok(neighbour.seen.length > before);
}

const urlFields = {
  backend: (url) => route("a/url", {}, { url }),
  exchange: (url) =>
    route("a/url", {}, { credentials: { tokenExchange: { url, clientId: "c", clientSecretRef: secretRef } } }),
  keys: (uri) => auth("a/url", { jwks: { uri } }),
  issuer: (issuer) => auth("a/url", { issuer, jwks: undefined }),
  discovery: (discoveryUrl) => auth("a/url", { discoveryUrl, jwks: undefined }),
  introspection: (url) => auth("a/url", { introspection: { url, clientId: "c", clientSecretRef: secretRef } }),
  pdp: (url) => policy("a/url", { pdp: { url } }),
};

for (const [name, withUrl] of Object.entries(urlFields)) {
  test(`a URL names a Service of its own namespace or an allowed host: ${name}`, async () => {
    for (const host of ["backend.b.svc", "127.0.0.1"]) {
      await apply(withUrl(`https://${host}/x`));
      await condition(withUrl(""), "Accepted", "False", /allowedHosts/);
    }
    for (const host of ["backend.a.svc", NODE_IP]) {
      await apply(withUrl(`https://${host}/x`));
      await condition(withUrl(""), "Accepted", "True");
    }
    await remove(withUrl(""));
  });
}

test("the install namespace may name any host, and a tenant's route to one serves nothing", async () => {
  const url = `${backend.url}/mcp`;
  await enforce(route(`${SYSTEM}/r`, {}, { url }), allowAll(`${SYSTEM}/r`));
  assert.equal(await outcome(`${SYSTEM}/r`), "allowed");
  await apply(route("a/loopback", {}, { url }), allowAll("a/loopback"));
  await notReady(route("a/loopback"));
  assert.equal(await outcome("a/loopback"), 503);
});

test("a URL that discovery returns is held to the same list", async () => {
  let fetched = 0;
  const keys = await jsonServer(() => ++fetched && JWKS);
  for (const [host, expected] of [
    ["127.0.0.1", 503],
    [NODE_IP, "allowed"],
  ]) {
    const { port } = await jsonServer(() => ({ issuer: ISSUER, jwks_uri: `http://${host}:${keys.port}/` }));
    const issuer = auth("a/found", {
      jwks: undefined,
      discoveryUrl: `http://${NODE_IP}:${port}/`,
      allowInsecureHttp: true,
    });
    await enforce(issuer, route("a/found", { authRefs: [{ name: "found" }] }), allowAll("a/found"));
    assert.equal(await outcome("a/found"), expected);
    assert.equal(fetched > 0, expected === "allowed");
  }
});

test("redirects are not followed", async () => {
  const { port } = await listen((_, answer) => answer.writeHead(307, { location: `${neighbour.url}/mcp` }).end());
  const url = `http://${NODE_IP}:${port}/`;
  await enforce(route("a/moved", {}, { url }), allowAll("a/moved"));
  await enforce(auth("a/moved", { jwks: { uri: url }, allowInsecureHttp: true }));
  await enforce(route("a/moved-keys", { authRefs: [{ name: "moved" }] }), allowAll("a/moved-keys"));
  const before = neighbour.seen.length;
  assert.notEqual(await outcome("a/moved"), "allowed");
  assert.equal(await outcome("a/moved-keys"), 503);
  assert.equal(neighbour.seen.length, before);
});

test("an ExternalName Service counts as a URL", async () => {
  const external = (externalName) => make.service("a/external", { type: "ExternalName", externalName });
  const through = route("a/external", {}, { service: { name: "external", port: backend.port } });
  await apply(external("backend.b.svc.cluster.local"), through, allowAll("a/external"));
  await notReady(through, /allowedHosts/);
  assert.equal(await outcome("a/external"), 503);
  await enforce(external(NODE_IP), through);
  assert.equal(await outcome("a/external"), "allowed");
});

test("a Service without a selector works, until its address becomes that of another namespace's pod", async () => {
  await enforce(route("a/manual"), allowAll("a/manual"));
  assert.equal(await outcome("a/manual"), "allowed");
  const pod = make.object("v1", "Pod", "b/victim", { spec: { containers: [{ name: "c", image: "none" }] } });
  await eventually(() => apply(pod));
  await api(`${collectionOf(pod)}/victim/status`, "PATCH", { status: { podIP: NODE_IP, podIPs: [{ ip: NODE_IP }] } });
  await notReady(route("a/manual"), /namespace/);
  assert.equal(await outcome("a/manual"), 503);
  await remove(pod);
  await condition(route("a/manual"), "Ready", "True");
});

test("nor may a Service point to another namespace's Service, as a backend or in a URL", async () => {
  const { clusterIP } = (await get(make.service("b/backend"))).spec;
  const through = route("a/alias", {}, { service: { name: "alias", port: 80 } });
  const keys = auth("a/alias", { jwks: { uri: "https://alias.a.svc/keys" } });
  await apply(...endpoint("a/alias", 80, clusterIP), through, allowAll("a/alias"), keys);
  for (const resource of [through, keys]) await notReady(resource, /namespace/);
  assert.equal(await outcome("a/alias"), 503);
});

test("a route keeps what it holds against one that is created or edited to overlap it", async () => {
  const overlaps = [
    { path: "/b-holds" },
    { path: "/b-holds", hostnames: ["127.0.0.1"] },
    { path: "/", protocol: "Http" },
  ];
  // a/manual is a route of long standing, and sorts before b/r.
  for (const id of ["a/new", "a/manual"]) {
    for (const spec of overlaps) {
      await apply(route(id, spec));
      await condition(route(id), "Accepted", "False", /spec\.path/);
      await expectNeighbourServed();
    }
  }
  await remove(route("a/new"), route("a/manual"));
});

test("an older route that is edited loses too, and still loses in a new term of leadership", async () => {
  await enforce(route("a/older", { path: "/older" }));
  await enforce(route("b/newer", { path: "/newer" }), allowAll("b/newer"));
  await apply(route("a/older", { path: "/newer" }));
  await condition(route("a/older"), "Accepted", "False");

  const apiServer = Number(clusterFile("pids/kube-apiserver"));
  process.kill(apiServer, "SIGSTOP");
  await eventually(async () => assert.equal(await metric(operator.admin, "mcpgate_operator_leader"), 0));
  assert.equal(await at("/newer"), "allowed");
  process.kill(apiServer, "SIGCONT");

  await enforce(route("a/witness"));
  await condition(route("a/older"), "Accepted", "False");
  assert.equal(await at("/newer"), "allowed");
  await remove(route("b/newer"));
  await condition(route("a/older"), "Ready", "True");
});

test("no one takes another namespace's default paths or /.well-known/, or advertises another's URL", async () => {
  const cases = [{ path: "/b/future/mcp" }, { path: "/.well-known/x" }, { publicUrl: `${AUDIENCE}/b-holds` }];
  for (const spec of cases) {
    await apply(route("a/taker", spec), allowAll("a/taker"));
    await condition(route("a/taker"), "Accepted", "False", new RegExp(`spec\\.${Object.keys(spec)[0]}`));
    assert.ok([404, 503].includes(await at(spec.path ?? "/a/taker/mcp")));
  }
});

test("a tenant's Cluster policy is broken, and affects its own namespace only", async () => {
  await enforce(route("a/own"), allowAll("a/own"), route("b/closed"));
  const reaching = policy("a/reaching", {
    scope: "Cluster",
    targetRefs: undefined,
    rules: [deny(["read"]), allow(["*"])],
  });
  await apply(reaching);
  await condition(reaching, "Accepted", "False", /spec\.scope/);
  await expectNeighbourServed();
  assert.equal(await at("/b/closed/mcp", {}, "write"), "denied");
  assert.notEqual(await outcome("a/own"), "allowed");
  await remove(reaching);

  const aiming = policy("a/aiming", { targetRefs: [{ namespace: "b", name: "closed" }], rules: [allow(["*"])] });
  await apply(aiming);
  await notReady(aiming);
  assert.equal(await outcome("b/closed"), "denied");
  await remove(aiming);
});

test("a Cluster policy of the install namespace binds the namespaces that it names, or all", async () => {
  const guardrail = (spec) =>
    policy(`${SYSTEM}/guardrail`, { scope: "Cluster", targetRefs: undefined, rules: [deny(["secret"])], ...spec });
  const secrets = async () => [await at("/a/own/mcp", {}, "secret"), await at("/b-holds", {}, "secret")];
  await enforce(guardrail({ namespaces: ["a"] }));
  assert.deepEqual(await secrets(), ["denied", "allowed"]);
  await enforce(guardrail({ targetRefs: [{ namespace: "b", name: "r" }] }));
  assert.deepEqual(await secrets(), ["allowed", "denied"]);
  await enforce(guardrail({}));
  assert.deepEqual(await secrets(), ["denied", "denied"]);
});

test("a Cluster policy's http rules restrict, and open no Http route", async () => {
  const http = { rules: ['!("x-refuse" in request.headers)'] };
  await enforce(
    route("a/plain", { protocol: "Http" }),
    policy(`${SYSTEM}/http`, { scope: "Cluster", targetRefs: undefined, http }),
  );
  assert.equal(await outcome("a/plain"), 403);
  await enforce(policy("a/plain", { http: { rules: ["true"] } }));
  assert.equal(await outcome("a/plain"), "allowed");
  assert.equal(await outcome("a/plain", { headers: { "x-refuse": "1" } }), 403);
});

test("another namespace's issuer needs allowedNamespaces, and its tokens are forwarded only with allowTokenForwarding", async () => {
  const borrowing = (credentials) =>
    route("a/borrowing", { authRefs: [{ namespace: "b", name: "lent" }] }, { credentials });
  await apply(auth("b/lent"), borrowing(), allowAll("a/borrowing"));
  await notReady(borrowing(), /allowedNamespaces/);
  assert.equal(await outcome("a/borrowing"), 503);
  await enforce(auth("b/lent", { allowedNamespaces: ["a"] }), borrowing());
  assert.equal(await outcome("a/borrowing"), "allowed");

  const tokenExchange = { url: `https://${NODE_IP}/`, clientId: "c", clientSecretRef: secretRef };
  for (const credentials of [{ tokenExchange }, { passthrough: true }]) {
    await apply(borrowing(credentials));
    await notReady(borrowing(), /allowTokenForwarding/);
    assert.equal(await outcome("a/borrowing"), 503);
  }
  await enforce(
    auth("b/lent", { allowedNamespaces: ["a"], allowTokenForwarding: true }),
    borrowing({ passthrough: true }),
  );
  assert.equal(await outcome("a/borrowing"), "allowed");
  assert.match(backend.seen.at(-1).authorization, /^Bearer eyJ/);
});

test("one namespace's unusable certificates and keys hold up no other's changes", async () => {
  const garbage = secret("a/garbage", { value: "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n" });
  const ref = { name: "garbage", key: "value" };
  await apply(
    garbage,
    auth("a/garbage", { jwks: { secretRef: ref } }),
    route("a/garbage", {}, { url: `https://${NODE_IP}/`, tls: { caSecretRef: ref } }),
    route("a/header", {}, { credentials: { bearerSecretRef: ref } }),
  );
  await notReady(route("a/header"), /bearerSecretRef/);
  await enforce(policy("b/r", { rules: [allow(["read"])] }));
  assert.equal(await at("/b-holds", {}, "write"), "denied");
  await expectNeighbourServed();
});
