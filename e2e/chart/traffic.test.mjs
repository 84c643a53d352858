// From `helm install` to enforced traffic on real pods, and what happens to that traffic when things break.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { Agent } from "node:http";
import { test } from "node:test";
import { gatewayUrl, pods, podsOf, release, settled } from "../lib/chart.mjs";
import { copyExample } from "../lib/example.mjs";
import { request } from "../lib/http.mjs";
import { refusal } from "../lib/install.mjs";
import * as kube from "../lib/kube.mjs";
import { call, connect, openSession, send, toolNames } from "../lib/mcp.mjs";
import { ROOT, run, tempDir } from "../lib/processes.mjs";
import { SYSTEM, allow, object, policy, route, serviceAccount, token } from "../lib/resources.mjs";
import { eventually, sleep } from "../lib/wait.mjs";

const { apply, clusterFile, condition, enforce, get, kubectl, remove, restartApiServer, serviceAccountToken } = kube;

await kubectl("create", "namespace", SYSTEM);
await kubectl("label", "namespace", SYSTEM, "pod-security.kubernetes.io/enforce=restricted");
await release("install");
await kubectl("apply", "-k", copyExample(tempDir()));
await kubectl("wait", "--namespace=team-a", "--for=condition=Available", "deployment/everything", "--timeout=2m");
await kubectl("wait", "--namespace=team-a", "--for=condition=Enforced", "mcpgate", "--all", "--timeout=1m");

const PATH = "/team-a/everything/mcp";
const url = (await gatewayUrl()) + PATH;
const urlOf = (pod) => `http://${pod.status.podIP}:8080${PATH}`;
const developer = await token({ groups: ["developers"] });
const grant = (...tools) => policy("team-a/everything", { rules: [allow(tools, { subjects: ["group:developers"] })] });
const scale = (namespace, name, replicas) =>
  kubectl("scale", `--namespace=${namespace}`, `deployment/${name}`, `--replicas=${replicas}`);

async function leader() {
  const { spec } = await get(object("coordination.k8s.io/v1", "Lease", `${SYSTEM}/mcpgate-operator`));
  return (await podsOf("operator")).find(({ metadata }) => metadata.name === spec.holderIdentity);
}

/** Every write that mcpgate has asked of the API server, from its audit log. */
function writes() {
  const events = clusterFile("logs/audit.log")
    .split("\n")
    .slice(0, -1)
    .map((line) => JSON.parse(line));
  return events.filter(({ user }) => user.username.startsWith(`system:serviceaccount:${SYSTEM}:`));
}

const resourcesOf = (events) => [...new Set(events.map(({ objectRef }) => objectRef.resource))].sort();

let edits = 0;
/** Shows that changes get through again. */
const expectFollowing = () => enforce(grant("echo", `edit-${++edits}`));

/** Calls an allowed and a denied tool in turn, in one session, on new and on kept connections, for as long as `disturb` runs. */
async function underTraffic(t, disturb) {
  const session = await openSession(url, developer);
  const seen = { echo: {}, "get-env": {} };
  let running = true;
  const caller = async (agent) => {
    for (; running; await sleep(20)) {
      for (const [tool, outcomes] of Object.entries(seen)) {
        const outcome = await call(url, tool, { ...session, agent }).catch(String);
        outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
      }
    }
  };
  const traffic = Promise.all([false, new Agent({ keepAlive: true })].map(caller));
  try {
    await disturb();
    await expectFollowing();
  } finally {
    running = false;
    await traffic;
  }
  t.diagnostic(JSON.stringify(seen));
  assert.deepEqual(Object.values(seen).map(Object.keys), [["allowed"], ["denied"]]);
}

test("an SDK client is served through the gateway's Service by a backend pod", async () => {
  const client = await eventually(() => connect(url, developer));
  assert.deepEqual(await toolNames(client), ["echo", "get-sum"]);
  assert.match((await client.callTool({ name: "echo", arguments: { message: "hello" } })).content[0].text, /hello/);
  await assert.rejects(client.callTool({ name: "get-env" }), { code: -32602 });
  await client.close();
});

test("a client without the gateway's token gets no config", async () => {
  const address = `${(await leader()).status.podIP}:8443`;
  const others = await serviceAccountToken("team-a", "default", "mcpgate.dev/config-stream");
  for (const token of ["", others])
    assert.deepEqual((await refusal(address, { token })).map(Object.keys), [["refused"]]);
});

test("no call goes wrong in a rolling upgrade of the gateways", (t) =>
  underTraffic(t, async () => {
    const before = (await podsOf("gateway")).map(({ metadata }) => metadata.name);
    await release("upgrade", ["gateway.podAnnotations.upgraded=yes"]);
    await settled(4);
    assert.ok((await podsOf("gateway")).every(({ metadata }) => !before.includes(metadata.name)));
  }));

test("no call goes wrong while one caller sends a gateway more than its memory limit at once", (t) =>
  underTraffic(t, async () => {
    const [pod] = await podsOf("gateway");
    const params = { name: "get-env", arguments: { text: "x".repeat(15 << 20) } };
    const body = Buffer.from(JSON.stringify({ jsonrpc: "2.0", id: 1, method: "tools/call", params }));
    const headers = { authorization: `Bearer ${developer}`, "content-type": "application/json" };
    const flood = Array.from({ length: 100 }, () => request(urlOf(pod), { method: "POST", headers, body }));
    // A refused client that is slow to send the rest of its body loses its connection.
    const answers = (await Promise.allSettled(flood)).flatMap(({ value }) => value ?? []);
    const denied = answers.filter(({ text }) => text.includes("Access denied"));
    const turnedAway = answers.filter(({ status, headers }) => status === 503 && headers["retry-after"]);
    t.diagnostic(`${denied.length} were decided, and ${turnedAway.length} were told to retry`);
    assert.ok(denied.length > 0 && denied.length + turnedAway.length === answers.length);
    assert.equal((await get(pod)).status.containerStatuses[0].restartCount, 0);
  }));

test("no call goes wrong when the leader is deleted", (t) => underTraffic(t, async () => remove(await leader())));

test("no call goes wrong while both operators are stopped, and nothing else is blocked", (t) =>
  underTraffic(t, async () => {
    await scale(SYSTEM, "mcpgate-operator", 0);
    await settled(2);
    await apply(grant("echo", "while-away"), object("v1", "ConfigMap", "team-a/unrelated"));
    await sleep(12_000);
    await scale(SYSTEM, "mcpgate-operator", 2);
  }));

test("no call goes wrong when the API server restarts", (t) => underTraffic(t, restartApiServer));

test("a gateway that is cut off turns a changed policy's Enforced false, and catches up", async (t) => {
  const [cut, other] = await podsOf("gateway");
  const session = await openSession(url, developer);
  const sum = (pod) => call(urlOf(pod), "get-sum", { ...session, args: { a: 1, b: 2 } });
  await enforce(grant("echo", "get-sum"));

  const { podIP } = cut.status;
  const rules = `ip saddr ${podIP} tcp dport 8443 drop; ip daddr ${podIP} tcp sport 8443 drop`;
  const reconnect = () => run("nft", ["flush table ip cut"]);
  t.after(reconnect);
  await run("nft", [`table ip cut { chain forward { type filter hook forward priority -1; ${rules}; }; }`]);
  await apply(grant("echo"));
  const { message } = await condition(grant(), "Enforced", "False", new RegExp(cut.metadata.name));
  assert.ok(!message.includes(other.metadata.name), message);
  assert.deepEqual([await sum(cut), await sum(other)], ["allowed", "denied"]);
  await condition(grant(), "Enforced", "False", /not connected/);
  await condition(route("team-a/everything"), "Enforced", "True");

  await reconnect();
  await condition(grant(), "Enforced", "True");
  assert.equal(await sum(cut), "denied");
});

test("service-account tokens work by the recipe in the manual", async () => {
  const recipe = /```yaml\n(.*?)```/s.exec(readFileSync(`${ROOT}/docs/service-accounts.md`, "utf8"))[1];
  await run("kubectl", ["apply", "-f", "-"], { input: recipe });
  const authRefs = [{ namespace: SYSTEM, name: "kubernetes" }];
  const tools = route("team-a/tools", { authRefs }, { service: { name: "everything", port: 8080, path: "/mcp" } });
  await enforce(serviceAccount("team-a/agent"), tools);
  await condition(policy("team-a/agents"), "Enforced", "True");

  const toolsUrl = `${await gatewayUrl()}/team-a/tools/mcp`;
  const audience = `http://mcpgate-gateway.${SYSTEM}.svc/team-a/tools/mcp`;
  for (const [account, expected] of [
    ["agent", "allowed"],
    ["default", "denied"],
  ]) {
    const session = await openSession(toolsUrl, await serviceAccountToken("team-a", account, audience));
    assert.equal(await call(toolsUrl, "echo", session), expected);
  }
  assert.equal(await call(toolsUrl, "echo", { bearer: await serviceAccountToken("team-a", "agent") }), 401);
});

test("a minute of steady state makes no writes but the Lease's", async () => {
  await sleep(3000);
  const before = writes().length;
  await sleep(60_000);
  assert.deepEqual(resourcesOf(writes().slice(before)), ["leases"]);
});

test("a session stays on its pod through any replica, and gets 404 when the pod goes", async () => {
  await scale("team-a", "everything", 3);
  await kubectl("rollout", "status", "--namespace=team-a", "deployment/everything", "--timeout=2m");
  await enforce(grant("echo", "get-env"));
  const gateways = (await podsOf("gateway")).map(urlOf);
  const podOf = async (gateway, session) => {
    const { result } = await send(gateway, "tools/call", { name: "get-env" }, session);
    return JSON.parse(result.content[0].text).HOSTNAME;
  };

  const sessions = new Map();
  await eventually(async () => {
    const session = await openSession(url, developer);
    sessions.set(await podOf(url, session), session);
    assert.equal(sessions.size, 3);
  });
  for (const [name, session] of sessions) {
    for (const gateway of [...gateways, ...gateways, url]) assert.equal(await podOf(gateway, session), name);
  }

  const [gone, kept] = await pods("team-a", "app=everything");
  await kube.kubectlOn([gone], "delete", "--grace-period=1");
  for (const gateway of gateways) {
    await eventually(async () => assert.equal(await call(gateway, "echo", sessions.get(gone.metadata.name)), 404));
    assert.equal(await podOf(gateway, sessions.get(kept.metadata.name)), kept.metadata.name);
    assert.equal(await call(gateway, "echo", await openSession(gateway, developer)), "allowed");
  }
});

test("the chart's roles allowed each kind of write, and no container restarted", async () => {
  assert.deepEqual(resourcesOf(writes().filter(({ responseStatus }) => responseStatus?.code < 300)), [
    "configmaps",
    "events",
    "leases",
    "mcpauthpolicies",
    "mcpjwtauths",
    "mcproutes",
    "secrets",
    "tokenreviews",
    "validatingwebhookconfigurations",
  ]);
  for (const { status } of [...(await podsOf("operator")), ...(await podsOf("gateway"))]) {
    assert.equal(status.containerStatuses[0].restartCount, 0);
  }
});
