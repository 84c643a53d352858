// The chart itself: rendering, roles, the webhook, a second install, upgrading and uninstalling.
import assert from "node:assert/strict";
import { cpSync, readFileSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { CHART, gatewayUrl, helm, parse, podsOf, release, render, settled } from "../lib/chart.mjs";
import { edit } from "../lib/example.mjs";
import { request } from "../lib/http.mjs";
import { refusal } from "../lib/install.mjs";
import { api, apply, clusterFile, condition, enforce, get, kubectl, kubectlOn, patch, remove } from "../lib/kube.mjs";
import { call, startRecorder } from "../lib/mcp.mjs";
import { MCPGATE, run, tempDir, tempFile } from "../lib/processes.mjs";
import { RELEASES } from "../lib/releases.mjs";
import { SYSTEM, allow, allowAll, auth, deny, endpoint, namespace, policy, route, secret } from "../lib/resources.mjs";
import { eventually } from "../lib/wait.mjs";

const small = ["gateway.replicas=1", "operator.replicas=1", "gateway.drain.delaySeconds=0"];
const values = [...small, "watchNamespaces={a}"];
const template = (...set) =>
  helm("template", "mcpgate", CHART, `--namespace=${SYSTEM}`, ...set.map((value) => `--set=${value}`));
const tenant = (name) => [
  auth(`${name}/corp`),
  route(`${name}/r`, { authRefs: [{ name: "corp" }] }),
  allowAll(`${name}/r`),
];
const badCel = policy("a/bad", { targetRefs: [{ name: "r" }], rules: [deny(["secret"], { when: "jwt.sub == == 1" })] });

const { port } = await startRecorder();
await apply(
  ...[SYSTEM, "second", "a", "b"].map(namespace),
  ...endpoint("a/backend", port),
  ...endpoint("b/backend", port),
);
await release("install", values);
const first = await gatewayUrl();

test("the budget, the caches and the workers follow the pod's resources", async () => {
  const sizes = async (...set) => {
    const gateway = parse(await template(...set)).find(({ kind, metadata }) => kind === "Deployment" && metadata.name === "mcpgate-gateway");
    return gateway.spec.template.spec.containers[0].args.filter((flag) => /^--(workers|max-)/.test(flag));
  };
  const flags = (bytes, workers) => [`--max-buffered-bytes=${bytes}`, `--max-cache-bytes=${bytes}`, `--workers=${workers}`];
  const limits = "gateway.resources.limits";
  assert.deepEqual(await sizes(), flags(256 << 20, 2));
  assert.deepEqual(await sizes(`${limits}.memory=1.5Gi`, `${limits}.cpu=2500m`), flags(384 << 20, 3));
  assert.deepEqual(await sizes(`${limits}.memory=4e9`, `${limits}.cpu=1`), flags(1e9, 1));
  assert.deepEqual(await sizes(`${limits}.memory=200M`, "gateway.resources.requests.cpu=3"), flags(5e7, 6));
  assert.deepEqual(await sizes("gateway.resources=null"), ["--workers=2"]);
  assert.deepEqual(await sizes("gateway.extraArgs={--workers=7,--max-cache-bytes=2000000}"), [
    `--max-buffered-bytes=${256 << 20}`,
    "--workers=7",
    "--max-cache-bytes=2000000",
  ]);
  await assert.rejects(sizes(`${limits}.memory=lots`), /cannot read the quantity "lots"/);
});

test("kubectl apply is refused a bad expression, with its position, as soon as helm has finished", async () => {
  await assert.rejects(apply(badCel), /spec\.rules\[0\]\.when.*(1:12|line 1, column 12)/s);
  await assert.rejects(
    apply(policy("a/bad", { cedar: { policies: ["permit(principal,,"] } })),
    /spec\.cedar\.policies\[0\]/,
  );
  await assert.rejects(apply(policy("a/bad", { rules: [allow(["*"], { mode: ["read"] })] })), /mode/);
  await assert.rejects(apply(policy("a/bad", { rules: [allow(["*"], { subjects: ["team:x"] })] })), /subjects/);
  await assert.rejects(apply(route("a/bad", {}, { url: "http://backend.b.svc/" })), /allowedHosts/);
});

test("a missing reference is no reason to refuse", async () => {
  const [issuer, ...dependants] = tenant("a");
  await apply(...dependants.reverse());
  await enforce(issuer, ...dependants);
  await eventually(async () => assert.equal(await call(`${first}/a/r/mcp`, "read"), "allowed"));
});

test("the chart renders the same twice, with the binary's CRDs, and reads back as it was rendered", async () => {
  assert.equal(await template(), await template());
  const specs = (text) =>
    parse(text)
      .filter(({ kind }) => kind === "CustomResourceDefinition")
      .map(({ spec }) => spec);
  assert.deepEqual(specs(await template()), specs(await run(MCPGATE, ["crds"])));

  const contains = (live, wanted, path) => {
    if (typeof wanted !== "object") return assert.equal(live, wanted, path);
    assert.ok(live, path);
    for (const [key, value] of Object.entries(wanted)) contains(live[key], value, `${path}.${key}`);
  };
  const rendered = parse(await helm("get", "manifest", "mcpgate", `--namespace=${SYSTEM}`));
  const { items } = JSON.parse(await kubectlOn(rendered, "get", "--output=json"));
  rendered.forEach((wanted, index) => contains(items[index], wanted, `${wanted.kind}/${wanted.metadata.name}`));
});

test("the optional objects render, the API server accepts those it knows, and wrong values are refused", async () => {
  const parts = ["ingress", "httpRoute", "serviceMonitor", "dashboard", "networkPolicy", "gateway.autoscaling"];
  const more = [
    "httpRoute.parentRefs[0].name=edge",
    "networkPolicy.backendNamespaces={a}",
    "publicUrl=https://MCP.example.com",
    "ingress.tlsSecretName=tls",
    "gateway.tlsSecretName=tls",
  ];
  const objects = parse(await template(...parts.map((part) => `${part}.enabled=true`), ...more));
  const named = (wanted) => objects.filter(({ kind }) => kind === wanted);
  assert.equal(named("Ingress")[0].spec.rules[0].host, "mcp.example.com");
  assert.deepEqual(named("HTTPRoute")[0].spec.hostnames, ["mcp.example.com"]);
  assert.deepEqual(named("HTTPRoute")[0].spec.parentRefs, [{ name: "edge" }]);
  assert.deepEqual(
    ["ServiceMonitor", "NetworkPolicy", "HorizontalPodAutoscaler"].map((kind) => named(kind).length),
    [2, 2, 1],
  );
  const known = objects.filter(({ kind }) => !["HTTPRoute", "ServiceMonitor"].includes(kind));
  await kubectlOn(known, "apply", "--server-side", "--force-conflicts", "--dry-run=server");
  const byAddress = parse(await template("ingress.enabled=true", "publicUrl=http://10.0.0.5"));
  assert.equal(byAddress.find(({ kind }) => kind === "Ingress").spec.rules[0].host, undefined);
  await assert.rejects(template("gateway.replica=3"), /replica/);
  await assert.rejects(template("httpRoute.enabled=true"), /needs httpRoute\.parentRefs/);
});

test("only the CRDs' template looks at the cluster's objects", () => {
  const looks = (name) => /\{\{[^}]*\blookup\b/.test(readFileSync(join(CHART, "templates", name), "utf8"));
  assert.deepEqual(readdirSync(join(CHART, "templates")).filter(looks), ["crds.yaml"]);
});

test("the pods name a user id unless the platform assigns one", async () => {
  const openShift = { flags: ["--api-versions=security.openshift.io/v1"] };
  for (const [set, options, id] of [
    [[], {}, 65532],
    [[], openShift, undefined],
    [["userId=platform"], {}, undefined],
    [["userId=1000680000"], openShift, 1000680000],
    [[], { flags: [`--values=${tempFile("userId: 1000680000")}`] }, 1000680000],
  ]) {
    const contexts = (await render(set, options)).flatMap(({ spec }) => spec?.template?.spec.securityContext ?? []);
    assert.equal(contexts.length, 2);
    for (const { runAsUser, runAsGroup, fsGroup, runAsNonRoot } of contexts) {
      assert.deepEqual([runAsUser, runAsGroup, fsGroup, runAsNonRoot], [id, id, id, true]);
    }
  }
  for (const wrong of ["0", "root"]) await assert.rejects(render([`userId=${wrong}`]), /userId/);
});

test("the egress policies open what their values name, and the API server accepts them", async () => {
  const egress = async (...set) => {
    const objects = await render(["watchNamespaces={a}", ...set.map((value) => `networkPolicy.egress.${value}`)]);
    const policies = objects.filter(({ kind }) => kind === "NetworkPolicy");
    if (policies.length > 0) await kubectlOn(policies, "create", "--dry-run=server");
    const describe = ({ to = [{}], ports = [] }) => {
      const peers = to.map((peer) => peer.ipBlock?.cidr ?? peer.namespaceSelector?.matchExpressions[0].values ?? "*");
      return `${peers} ${[...new Set(ports.map(({ port }) => port))]}`.trim();
    };
    const half = ({ podSelector }) => podSelector.matchLabels["app.kubernetes.io/component"];
    return Object.fromEntries(policies.map(({ spec }) => [half(spec), spec.egress.map(describe)]));
  };
  const [dns, pods] = ["* 53,5353", `${SYSTEM},a`];
  assert.deepEqual(await egress(), {});
  assert.deepEqual(await egress("enabled=true"), { gateway: [dns, pods, "0.0.0.0/0,2000::/3 443"] });
  const more = ["apiServer.cidrs={192.0.2.1/32}", "extraRules[0].to[0].ipBlock.cidr=192.0.2.128/25"];
  assert.deepEqual(await egress("enabled=true", "publicHttps=false", ...more), {
    gateway: [dns, pods, "192.0.2.1/32 443,6443", "192.0.2.128/25"],
    operator: ["192.0.2.1/32 443,6443", dns],
  });
  await assert.rejects(egress("apiServer.cidrs={192.0.2.1}"), /cidrs/);
});

test("the values of each earlier release render without today's defaults, as with --reuse-values", async () => {
  for (const { folder } of RELEASES) {
    const chart = tempDir();
    cpSync(CHART, chart, { recursive: true });
    cpSync(join(folder, "values.yaml"), join(chart, "values.yaml"));
    for (const set of [[], ["networkPolicy.egress.enabled=true"]]) {
      assert.deepEqual(await render(set, { chart }), await render(set, { flags: [`--values=${chart}/values.yaml`] }));
    }
  }
});

test("a tag that is a number keeps its digits, and both halves get the same public URL", async () => {
  const file = tempFile("image: {tag: 20261220}");
  const objects = parse(await helm("template", "mcpgate", CHART, `--namespace=${SYSTEM}`, `--values=${file}`));
  const containers = objects.flatMap(({ spec }) => spec?.template?.spec.containers ?? []);
  assert.equal(containers.length, 2);
  for (const { image, args } of containers) {
    assert.match(image, /:20261220$/);
    assert.ok(args.includes(`--public-url=http://mcpgate-gateway.${SYSTEM}.svc`));
  }
});

test("every metric on the dashboard is one that the pods export", async () => {
  // A metric with labels appears with its first sample.
  const trial = policy("a/trial", { targetRefs: [{ name: "r" }], enforcement: "DryRun", rules: [deny(["read"])] });
  const down = route("a/down", { authRefs: [{ name: "corp" }] }, { service: { name: "down", port: 80 } });
  await enforce(trial, ...endpoint("a/down", 1), down, allowAll("a/down"));
  await call(`${first}/a/r/mcp`, "read");
  await call(`${first}/a/down/mcp`, "read");
  await refusal(`${(await podsOf("operator"))[0].status.podIP}:8443`, {});

  const exported = await Promise.all(
    ["operator", "gateway"].map(
      async (half) => (await request(`http://${(await podsOf(half))[0].status.podIP}:9090/metrics`)).text,
    ),
  );
  const used = readFileSync(join(CHART, "files/dashboard.json"), "utf8").match(/mcpgate_\w+/g);
  const names = exported.join("").match(/^\w+/gm);
  assert.deepEqual(
    used.filter((name) => !names.includes(name)),
    [],
  );
});

test("roles grant what they should and no more", async () => {
  for (const role of ["view", "edit", "admin"]) {
    await kubectl("create", "rolebinding", role, "--namespace=a", `--clusterrole=${role}`, `--user=${role}`);
  }
  const [operator, gateway] = ["operator", "gateway"].map((half) => `system:serviceaccount:${SYSTEM}:mcpgate-${half}`);
  for (const [user, question, expected] of [
    ["view", "list mcproutes -n a", true],
    ["view", "create mcproutes -n a", false],
    ["edit", "create mcpauthpolicies -n a", true],
    ["admin", "delete mcpjwtauths -n a", true],
    ["admin", "patch mcproutes --subresource=status -n a", false],
    [operator, "get secrets -n a", true],
    [operator, "get secrets -n b", false],
    [operator, "update secrets -n a", false],
    [operator, "update mcpauthpolicies -n a", false],
    [gateway, `get secrets -n ${SYSTEM}`, false],
  ]) {
    const answer = await kubectl("auth", "can-i", `--as=${user}`, ...question.split(" ")).then(
      () => true,
      () => false,
    );
    assert.equal(answer, expected, `${user}: ${question}`);
  }
});

test("two installs share the cluster, each ignoring the other's namespaces", async () => {
  await apply(...tenant("b"));
  await enforce(policy("a/witness", { targetRefs: [{ name: "r" }], rules: [allow(["read"])] }));
  assert.deepEqual((await get(route("b/r"))).status, { observedGeneration: -1 });

  await release("install", [...small, "watchNamespaces={b}"], { namespace: "second" });
  await enforce(...tenant("b"));
  const second = await gatewayUrl("second");
  const outcomes = () =>
    Promise.all([`${first}/a`, `${first}/b`, `${second}/a`, `${second}/b`].map((url) => call(`${url}/r/mcp`, "read")));
  await eventually(async () => assert.deepEqual(await outcomes(), ["allowed", 404, 404, "allowed"]));

  // Argo CD renders the chart without a cluster. `crds.install=false` must give it what `lookup` gave Helm.
  const installed = async (name) => parse(await helm("get", "manifest", "mcpgate", `--namespace=${name}`));
  const secondValues = [...small, "watchNamespaces={b}", "crds.install=false"];
  assert.deepEqual(await render(secondValues, { namespace: "second" }), await installed("second"));
  assert.deepEqual(await render(values), await installed(SYSTEM));

  await helm("uninstall", "mcpgate", "--namespace=second");
  await assert.rejects(apply(badCel), /when/);
});

test("an upgrade brings the CRDs along; with the webhook off, a bad expression fails closed", async () => {
  const chart = tempDir();
  cpSync(CHART, chart, { recursive: true });
  edit(join(chart, "files/crds.yaml"), (text) => text.replace("- mcprt\n", "- mcprt\n    - upgraded\n"));
  await release("upgrade", [...values, "webhook.enabled=false"], { chart });
  const { spec } = await api("/apis/apiextensions.k8s.io/v1/customresourcedefinitions/mcproutes.mcpgate.dev");
  assert.ok(spec.names.shortNames.includes("upgraded"));

  await settled(2);
  await apply(badCel);
  await condition(badCel, "Accepted", "False", /spec\.rules\[0\]\.when/);
  await eventually(async () => assert.equal(await call(`${first}/a/r/mcp`, "secret"), "denied"));
  assert.equal(await call(`${first}/a/r/mcp`, "read"), "allowed");
});

test("resources outlive an uninstall and are enforced by the next install, which lets a broken one be relabelled", async () => {
  await helm("uninstall", "mcpgate", `--namespace=${SYSTEM}`, "--wait");
  await Promise.all([...tenant("a"), badCel].map(get));
  await release("install", values);
  const url = `${await gatewayUrl()}/a/r/mcp`;
  await eventually(async () =>
    assert.deepEqual([await call(url, "read"), await call(url, "secret")], ["allowed", "denied"]),
  );
  await patch(badCel, { metadata: { labels: { still: "broken" } } });
  await remove(badCel);
});

test("the gateway serves HTTPS from a Secret", async () => {
  // The API server's certificate stands in for the gateway's own.
  await apply(
    secret(`${SYSTEM}/tls`, { "tls.crt": clusterFile("apiserver.crt"), "tls.key": clusterFile("apiserver.key") }),
  );
  await release("upgrade", [...values, "gateway.tlsSecretName=tls", "gateway.service.port=443"]);
  const url = `${(await gatewayUrl()).replace("http:", "https:")}/a/r/mcp`;
  const options = { method: "POST", ca: clusterFile("ca.crt"), servername: "kubernetes.default.svc" };
  const { headers } = await eventually(() => request(url, options));
  assert.match(headers["www-authenticate"], /"https:\/\/mcpgate-gateway.mcpgate-system.svc\/.well-known/);
});

test("on a platform that assigns user ids, as OpenShift does, the pods run with the id that it gives them", async () => {
  await helm("uninstall", "mcpgate", `--namespace=${SYSTEM}`, "--wait");
  await kubectl("apply", "-f", join(import.meta.dirname, "assigned-ids.yaml"));
  const probe = ["run", "probe", `--namespace=${SYSTEM}`, "--image=none", "--dry-run=server", "--output=json"];
  const fixed = '--overrides={"spec": {"securityContext": {"runAsUser": 65532}}}';
  await eventually(async () => {
    assert.match(await kubectl("api-versions"), /security\.openshift\.io\/v1/);
    assert.equal(JSON.parse(await kubectl(...probe)).spec.securityContext.runAsUser, 1000680000);
    await assert.rejects(kubectl(...probe, fixed), /outside the namespace's range/);
  }, 60);

  await release("install", values);
  const url = `${await gatewayUrl()}/a/r/mcp`;
  await eventually(async () => assert.equal(await call(url, "read"), "allowed"));
  for (const half of ["operator", "gateway"]) {
    assert.equal((await podsOf(half))[0].status.containerStatuses[0].user.linux.uid, 1000680000);
  }
});
