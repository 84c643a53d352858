// `helm upgrade` from the last release's chart and image, on real pods, with calls running throughout.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { Agent } from "node:http";
import { join } from "node:path";
import { test } from "node:test";
import { gatewayUrl, podsOf, release, settled } from "../lib/chart.mjs";
import { copyExample } from "../lib/example.mjs";
import { apply, condition, enforce, kubectl } from "../lib/kube.mjs";
import { call, openSession, send, startRecorder } from "../lib/mcp.mjs";
import { ROOT, run, tempDir } from "../lib/processes.mjs";
import { SYSTEM, allow, auth, deny, endpoint, namespace, policy, route } from "../lib/resources.mjs";
import { eventually, sleep } from "../lib/wait.mjs";

const source = tempDir();
const commit = readFileSync(join(import.meta.dirname, "last-release"), "utf8").trim();
await run("git", ["-C", ROOT, "archive", `--output=${source}/chart.tar`, commit, "charts"]);
await run("tar", ["--extract", "--file=chart.tar"], { cwd: source });

await apply(namespace(SYSTEM));
await release("install", ["image.repository=localhost/mcpgate-last-release"], { chart: `${source}/charts/mcpgate` });

// Two pods that keep sessions, so that a session which lost its pod would show. The recorder shows what arrives.
const recorder = await startRecorder();
await kubectl("apply", "-k", copyExample(tempDir()));
await kubectl("scale", "--namespace=team-a", "deployment/everything", "--replicas=2");
await kubectl("rollout", "status", "--namespace=team-a", "deployment/everything", "--timeout=4m");
const backends = [
  { name: "pods", service: { name: "everything", port: 8080 } },
  { name: "recorder", service: { name: "recorder", port: 80 } },
];
const routes = Object.entries({ pods: backends.slice(0, 1), recorder: backends.slice(1), merged: backends }).map(
  ([name, backends]) => route(`team-a/${name}`, { authRefs: [{ name: "tests" }], backends }),
);
const denying = (...tools) =>
  policy("team-a/tests", {
    targetRefs: routes.map(({ metadata: { name } }) => ({ name })),
    rules: [allow(["*"]), deny(tools)],
  });
await enforce(...endpoint("team-a/recorder", recorder.port), auth("team-a/tests"), ...routes, denying("*secret"));

const gateway = await gatewayUrl();
const urlOf = (name) => `${gateway}/team-a/${name}/mcp`;

/** Calls one of the recorder's tools, and names it in a header for the recorder to keep. */
const callRecorder = (name, tool, { headers, ...options } = {}) =>
  call(urlOf(name), tool, { ...options, headers: { ...headers, "x-tool": tool } });

async function podOf(name, session) {
  const tool = name === "merged" ? "pods_get-env" : "get-env";
  const { result, outcome } = await send(urlOf(name), "tools/call", { name: tool }, session);
  return outcome === "allowed" ? JSON.parse(result.content[0].text).HOSTNAME : outcome;
}

test("helm upgrade loses no call and no session, and lets no denied call through", async (t) => {
  const sessions = [];
  const open = async (name) => {
    const session = await openSession(urlOf(name));
    const pod = await podOf(name, session);
    assert.match(String(pod), /^everything-/);
    sessions.push({ name, session, pod });
    return session;
  };
  // All calls have the same JSON-RPC id, so callers that reach a pod cannot share a session.
  const single = await eventually(() => open("pods"));
  const merged = await eventually(() => open("merged"));
  const kept = { ...(await open("pods")), agent: new Agent({ keepAlive: true }) };
  const slow = { ...(await open("pods")), args: { duration: 4, steps: 2 } };

  // Each caller has a name, the outcome that it must always get, a pause in milliseconds, and what it does.
  const callers = [
    ["in a session", "allowed", 50, () => call(urlOf("pods"), "echo", single)],
    ["on a kept connection", "allowed", 50, () => call(urlOf("pods"), "echo", kept)],
    ["in a merged session", "allowed", 50, () => call(urlOf("merged"), "pods_echo", merged)],
    ["slow", "allowed", 0, () => call(urlOf("pods"), "trigger-long-running-operation", slow)],
    ["without a session", "allowed", 50, () => callRecorder("recorder", "read")],
    ["denied", "denied", 50, () => callRecorder("recorder", "secret")],
    ["denied in a merged session", "denied", 50, () => callRecorder("merged", "recorder_secret", merged)],
    ["new sessions", "opened", 1000, () => Promise.all(["pods", "merged"].map(open)).then(() => "opened")],
  ];
  let running = true;
  const traffic = callers.map(async ([, , pause, act]) => {
    const counts = {};
    for (; running; await sleep(pause)) {
      const outcome = await act().catch(String);
      counts[outcome] = (counts[outcome] ?? 0) + 1;
    }
    return counts;
  });
  try {
    await release("upgrade", [], { flags: ["--reuse-values"] });
    await settled(4);
    await enforce(denying("*secret", "*write"));
  } finally {
    running = false;
  }
  const counts = await Promise.all(traffic);
  callers.forEach(([name], index) => t.diagnostic(`${name}: ${JSON.stringify(counts[index])}`));
  assert.deepEqual(
    counts.map(Object.keys),
    callers.map(([, expected]) => [expected]),
  );

  for (const { spec, status } of [...(await podsOf("operator")), ...(await podsOf("gateway"))]) {
    assert.deepEqual([spec.containers[0].image, status.containerStatuses[0].restartCount], ["localhost/mcpgate:e2e", 0]);
  }
  for (const resource of routes) await condition(resource, "Ready", "True");
  assert.equal(new Set(sessions.map(({ pod }) => pod)).size, 2);
  for (const { name, session, pod } of sessions) assert.equal(await podOf(name, session), pod);

  assert.equal(await callRecorder("recorder", "write"), "denied");
  const arrived = recorder.seen.flatMap((headers) => headers["x-tool"] ?? []);
  assert.deepEqual([...new Set(arrived)], ["read"]);
});
