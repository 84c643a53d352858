// Gateways on real pods without an operator: staleness, the fallback to cluster addresses, and a container's restart.
// Traffic runs throughout, to a backend that demands a client certificate and notes every call that reaches it.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { parseAllDocuments } from "yaml";
import { CHART, helm, pods, podsOf, release, settled } from "../lib/chart.mjs";
import { copyExample } from "../lib/example.mjs";
import { metric, request } from "../lib/http.mjs";
import { apply, enforce, get, kubectl, kubectlOn } from "../lib/kube.mjs";
import { call, openSession, startRecorder } from "../lib/mcp.mjs";
import { run, tempDir } from "../lib/processes.mjs";
import { SYSTEM, allow, corp, endpoint, namespace, policy, route, secret, token } from "../lib/resources.mjs";
import { eventually, sleep } from "../lib/wait.mjs";

async function selfSigned(name) {
  const [cert, key] = ["crt", "key"].map((file) => join(tempDir(), file));
  const fixed = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -noenc -addext basicConstraints=CA:FALSE";
  const names = ["-subj", `/CN=${name}`, "-addext", `subjectAltName=DNS:${name}`];
  await run("openssl", [...fixed.split(" "), ...names, "-out", cert, "-keyout", key]);
  return { cert: readFileSync(cert, "utf8"), key: readFileSync(key, "utf8") };
}

const [server, unknown, client] = await Promise.all(["backend.a.svc", "old", "gateway"].map(selfSigned));
const recorder = await startRecorder({ ...server, requestCert: true, ca: client.cert });
const clientSecret = ({ cert, key }) => ({
  ...secret("a/client", { "tls.crt": cert, "tls.key": key }),
  type: "kubernetes.io/tls",
});

await apply(namespace(SYSTEM), namespace("a"));
await kubectl("label", "namespace", SYSTEM, "pod-security.kubernetes.io/enforce=restricted");
await release("install", [
  "operator.replicas=1",
  "logFormat=json",
  "gateway.staleFallback=true",
  "gateway.auditOutcomes=true",
  "gateway.auditRequired=true",
  // The node's address in the pod network, from which the test connects.
  "gateway.trustedProxies={10.244.0.1}",
]);
await kubectl("apply", "-k", copyExample(tempDir()));
const backend = {
  service: { name: "backend", port: 80, scheme: "https" },
  tls: { caSecretRef: { name: "ca", key: "crt" }, clientCertSecretRef: { name: "client" } },
};
const grant = (...tools) => policy("a/r", { rules: [allow(tools)] });
await apply(...endpoint("a/backend", recorder.port), secret("a/ca", { crt: server.cert }), clientSecret(unknown));
await enforce(corp, route("a/r", {}, backend), grant("read", "write"));
await kubectl("wait", "--namespace=team-a", "--for=condition=Available", "deployment/everything", "--timeout=2m");

const [steady, restarted] = await podsOf("gateway");
const developer = await token({ groups: ["developers"] });
const origin = (pod, port) => `http://${pod.status.podIP}:${port}`;
const everything = (pod) => `${origin(pod, 8080)}/team-a/everything/mcp`;
const use = (pod, tool, headers) =>
  call(`${origin(pod, 8080)}/a/r/mcp`, tool, { headers: { "x-tool": tool, ...headers } });
const staleSeconds = (pod) => metric(origin(pod, 9090), "mcpgate_config_stale_seconds");
const scaleOperator = (replicas) =>
  kubectl("scale", `--namespace=${SYSTEM}`, "deployment/mcpgate-operator", `--replicas=${replicas}`);

/** The pod's log and audit records. Every line must be JSON. */
async function logOf(pod) {
  const text = await kubectl("logs", `--namespace=${SYSTEM}`, pod.metadata.name);
  assert.ok(!text.includes(client.key.split("\n")[1]));
  return text.trimEnd().split("\n").map((line) => JSON.parse(line));
}

test("a backend gets the client certificate in a Secret, and follows its renewal", async () => {
  assert.equal(await use(steady, "read"), 502);
  await apply(clientSecret(client));
  for (const pod of [steady, restarted]) await eventually(async () => assert.equal(await use(pod, "read"), "allowed"));
});

test("the chart's values for logs, audit records and proxies reach the pods", async () => {
  assert.equal(await use(steady, "read", { "x-forwarded-for": "192.0.2.7" }), "allowed");
  await eventually(async () => {
    const lines = await logOf(steady);
    const { id } = lines.find(({ source }) => source === "192.0.2.7");
    assert.equal(lines.findLast((line) => line.id === id).outcome, "ok");
  });
  assert.ok((await logOf((await podsOf("operator"))[0])).every(({ level }) => level));
});

test("gateways go on enforcing through an outage of the operator", async (t) => {
  await enforce(grant("read"));
  await eventually(async () => assert.equal(await staleSeconds(steady), 0));
  const before = recorder.seen.length;
  const seen = new Map([steady, restarted].map((pod) => [pod, { read: new Set(), write: new Set() }]));
  let running = true;
  t.after(() => (running = false));
  const traffic = [...seen].map(async ([pod, tools]) => {
    for (; running; await sleep(100)) {
      for (const tool of ["read", "write"]) tools[tool].add(await use(pod, tool).catch(() => "down"));
    }
  });
  const session = await eventually(() => openSession(everything(restarted), developer));
  await scaleOperator(0);
  await settled(2);

  await t.test("a container that is killed comes back with its last config, its sessions and its age", async () => {
    await eventually(async () => assert.ok((await staleSeconds(restarted)) >= 10));
    const [{ containerID }] = (await get(restarted)).status.containerStatuses;
    await run("ctr", ["tasks", "kill", "--signal=SIGKILL", containerID.split("//")[1]]);
    await eventually(async () => {
      assert.equal((await get(restarted)).status.containerStatuses[0].restartCount, 1);
      assert.equal((await request(`${origin(restarted, 9090)}/readyz`)).status, 200);
    }, 90);
    const [own, other] = await Promise.all([restarted, steady].map(staleSeconds));
    assert.ok(own >= 15 && Math.abs(own - other) <= 6, `${own} and ${other}`);
    assert.deepEqual([await use(restarted, "read"), await use(restarted, "write")], ["allowed", "denied"]);
    assert.equal(await call(everything(restarted), "echo", session), "allowed");
  });

  await t.test("new sessions reach a backend pod that no operator has announced", async () => {
    const [old] = await pods("team-a", "app=everything");
    await kubectlOn([old], "delete", "--grace-period=1");
    for (const pod of [steady, restarted]) {
      const fresh = await eventually(() => openSession(everything(pod), developer), 90);
      assert.ok((await staleSeconds(pod)) >= 30);
      assert.equal(await call(everything(pod), "echo", fresh), "allowed");
      assert.equal(await call(everything(pod), "get-env", fresh), "denied");
      await eventually(async () => assert.ok((await logOf(pod)).some(({ message }) => /config is stale/.test(message))));
    }
    assert.notEqual((await pods("team-a", "app=everything"))[0].status.podIP, old.status.podIP);
  });

  await t.test("the operator's return ends the staleness, and sessions from the outage go on", async () => {
    const fresh = await openSession(everything(steady), developer);
    await scaleOperator(1);
    for (const pod of [steady, restarted]) {
      await eventually(async () => assert.equal(await staleSeconds(pod), 0), 90);
      assert.equal(await call(everything(pod), "echo", fresh), "allowed");
    }
  });

  running = false;
  await Promise.all(traffic);
  assert.deepEqual(seen.get(steady), { read: new Set(["allowed"]), write: new Set(["denied"]) });
  assert.ok(!seen.get(restarted).write.has("allowed"));
  assert.deepEqual(new Set(recorder.seen.slice(before).map((headers) => headers["x-tool"])), new Set(["read"]));
});

test("the alerts use metrics that gateways export, and the defaults only save the config", async () => {
  const render = async (...set) => {
    const text = await helm("template", "mcpgate", CHART, ...set.map((value) => `--set=${value}`));
    return parseAllDocuments(text).map((document) => document.toJS());
  };
  const rule = (await render("prometheusRule.enabled=true")).find((object) => object?.kind === "PrometheusRule");
  const exported = (await request(`${origin(steady, 9090)}/metrics`)).text.match(/^\w+/gm);
  const used = rule.spec.groups[0].rules.map(({ expr }) => /mcpgate_\w+/.exec(expr)[0]);
  assert.deepEqual(
    used.filter((name) => exported.includes(name)),
    ["mcpgate_config_stale_seconds", "mcpgate_audit_records_lost_total"],
  );
  const defaults = JSON.stringify(await render());
  assert.match(defaults, /"medium":"Memory"/);
  assert.doesNotMatch(defaults, /--stale-fallback|--trusted-proxies|--audit-required|--audit-outcomes/);
  assert.doesNotMatch(JSON.stringify(await render("gateway.savedConfigMaxAgeSeconds=0")), /saved-config/);
  await assert.rejects(render("gateway.auditRequired=true", "gateway.auditLog=off"), /auditRequired/);
});
