// Flux's own controllers apply the example from a Git repository, and Argo CD's health check reads the statuses.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { parse } from "yaml";
import { copyExample, edit } from "../lib/example.mjs";
import { listen } from "../lib/http.mjs";
import { prepare, ready, startGateway, startOperator } from "../lib/install.mjs";
import { apply, condition, get, kubectl, patch } from "../lib/kube.mjs";
import { connect, startEverything, toolNames } from "../lib/mcp.mjs";
import { ROOT, freePort, run, start, tempDir } from "../lib/processes.mjs";
import { allow, auth, endpoint, policy, route, token } from "../lib/resources.mjs";
import { consistently, eventually } from "../lib/wait.mjs";

const example = (path) => join(ROOT, "examples/gitops", path);
const repository = tempDir();
const git = (...args) =>
  run("git", ["-C", repository, "-c", "user.name=e2e", "-c", "user.email=e2e@example.com", ...args]);

/** Git's smart HTTP protocol, for reading. */
function serveGit(incoming, outgoing) {
  const listing = incoming.method === "GET";
  outgoing.setHeader("content-type", `application/x-git-upload-pack-${listing ? "advertisement" : "result"}`);
  if (listing) outgoing.write("001e# service=git-upload-pack\n0000");
  const pack = spawn("git", ["upload-pack", "--stateless-rpc", ...(listing ? ["--advertise-refs"] : []), repository]);
  incoming.pipe(pack.stdin);
  pack.stdout.pipe(outgoing);
}

function startFlux(name, ...flags) {
  const common = ["--metrics-addr=0", `--health-addr=127.0.0.1:${freePort()}`, "--enable-leader-election=false"];
  start(name, name, [...common, ...flags], { RUNTIME_NAMESPACE: "flux-system" });
}

const base = copyExample(join(repository, "examples/gitops/base"));
await git("init", "--initial-branch=main");
await git("add", ".");
await git("commit", "--message=Add the example");

await kubectl("apply", "--server-side", "-f", join(process.env.CACHE, "flux-crds.yaml"));
await prepare("flux-system", "team-a");
// No pod runs here, so the example's Service gets an endpoint on the node.
const [, slice] = endpoint("team-a/everything", (await startEverything()).port);
await apply(slice);
const storage = `127.0.0.1:${freePort()}`;
startFlux(
  "source-controller",
  `--storage-path=${tempDir()}`,
  `--storage-addr=${storage}`,
  `--storage-adv-addr=${storage}`,
);
startFlux("kustomize-controller");

const [source, kustomization] = ["flux/source.yaml", "flux/team-a.yaml"].map((path) =>
  parse(readFileSync(example(path), "utf8")),
);
Object.assign(source.spec, { url: `${(await listen(serveGit)).url}/mcpgate.git`, interval: "2s" });
Object.assign(kustomization.spec, { retryInterval: "2s" });
await apply(source, kustomization);

const ours = [auth("team-a/corp"), route("team-a/everything"), policy("team-a/everything")];
const isReady = async () =>
  (await get(kustomization)).status.conditions.find(({ type }) => type === "Ready").status === "True";
const expectWaiting = () => consistently(async () => assert.equal(await isReady(), false), 7);

async function expectApplied() {
  const commit = (await git("rev-parse", "HEAD")).trim();
  await eventually(async () => assert.ok((await get(kustomization)).status.lastAppliedRevision?.endsWith(commit)), 60);
  await eventually(async () => assert.ok(await isReady()));
}

async function argoHealth(resource) {
  const harness =
    'obj = require("cjson").decode(io.read("*a")); local health = dofile(os.getenv("CHECK")); io.write(health.status)';
  const env = { ...process.env, CHECK: example("argocd/health.lua") };
  return run("lua5.1", ["-e", harness], { env, input: JSON.stringify(await get(resource)) });
}

let operator, gateway, client;

test("the Kustomization turns ready only once the policy is enforced", async () => {
  await eventually(() => Promise.all(ours.map(get)), 60);
  await expectWaiting();
  assert.equal(await argoHealth(ours[2]), "Progressing");

  operator = startOperator();
  await condition(ours[2], "Accepted", "True");
  await expectWaiting();
  assert.equal(await argoHealth(ours[2]), "Progressing");

  gateway = await startGateway([operator]);
  await ready(gateway);
  await expectApplied();
  client = await connect(`${gateway.url}/team-a/everything/mcp`, await token({ groups: ["developers"] }));
  assert.deepEqual(await toolNames(client), ["echo", "get-sum"]);
  for (const resource of ours) assert.equal(await argoHealth(resource), "Healthy");
});

test("a commit that revokes a tool is in effect when Flux reports it applied", async () => {
  operator.signal("SIGSTOP");
  edit(join(base, "policy.yaml"), (text) => text.replace("[echo, get-sum]", "[echo]"));
  await git("commit", "--all", "--message=Revoke get-sum");
  await eventually(async () => assert.equal((await get(ours[2])).metadata.generation, 2));
  assert.equal(await argoHealth(ours[2]), "Progressing");
  await expectWaiting();
  operator.signal("SIGCONT");
  await expectApplied();
  assert.deepEqual(await toolNames(client), ["echo"]);
});

test("nothing drifts", async () => {
  const versions = async () => (await Promise.all(ours.map(get))).map(({ metadata }) => metadata.resourceVersion);
  const before = await versions();
  for (const request of ["1", "2"]) {
    await patch(kustomization, { metadata: { annotations: { "reconcile.fluxcd.io/requestedAt": request } } });
    await eventually(async () => assert.equal((await get(kustomization)).status.lastHandledReconcileAt, request));
    await expectApplied();
  }
  assert.deepEqual(await versions(), before);
});

test("a broken commit fails the Kustomization at once, and is degraded to Argo CD", async () => {
  edit(join(base, "policy.yaml"), (text) => `${text}      when: "jwt.sub =="\n`);
  await git("commit", "--all", "--message=Break a rule");
  await condition(kustomization, "Ready", "False", /stalled/i);
  assert.equal(await argoHealth(ours[2]), "Degraded");
});

test("a missing reference is progressing to Argo CD", async () => {
  const early = policy("team-a/early", { rules: [allow(["*"])] });
  await apply(early);
  await condition(early, "ResolvedRefs", "False");
  assert.equal(await argoHealth(early), "Progressing");
});
