// The chart's store. Debian's Redis stands in for the Valkey image.
import assert from "node:assert/strict";
import { once } from "node:events";
import { chmodSync, cpSync } from "node:fs";
import { connect } from "node:net";
import { join } from "node:path";
import { test } from "node:test";
import { parseAllDocuments } from "yaml";
import { CHART, gatewayUrl, helm, podsOf, release } from "../lib/chart.mjs";
import { edit } from "../lib/example.mjs";
import { api, apply, enforce, get, kubectl, remove } from "../lib/kube.mjs";
import { logIn, startLoginProvider } from "../lib/login.mjs";
import { call, startRecorder } from "../lib/mcp.mjs";
import { tempDir } from "../lib/processes.mjs";
import { SYSTEM, allowAll, auth, endpoint, namespace, route, secret, service } from "../lib/resources.mjs";
import { eventually } from "../lib/wait.mjs";
import { signIn } from "../wire/lib/provider.mjs";

const render = (chart, set) => helm("template", "mcpgate", chart, `--namespace=${SYSTEM}`, ...set.map((value) => `--set=${value}`));
const template = (...set) => render(CHART, set);

async function gatewayPod(...set) {
  const objects = parseAllDocuments(await template(...set)).map((document) => document.toJS());
  return objects.find((object) => object?.kind === "Deployment" && object.metadata.name === "mcpgate-gateway").spec.template.spec;
}

test("without store values, the chart has no store", async () => {
  assert.doesNotMatch(await template("crds.install=false"), /store/i);
});

test("a store of your own reaches the gateways with its password and its CA", async () => {
  const set = ["store.url=rediss://me@redis.example.com:6380/2", "store.passwordSecretRef.name=redis", "store.caSecretRef.name=roots"];
  const { containers: [{ args, env, volumeMounts }], volumes } = await gatewayPod(...set, "gateway.extraEnv[0].name=OTHER");
  assert.deepEqual(args.filter((flag) => flag.startsWith("--store")), [
    "--store-url=rediss://me@redis.example.com:6380/2",
    "--store-ca-file=/var/run/mcpgate/store/ca.crt",
  ]);
  assert.deepEqual(env, [{ name: "MCPGATE_STORE_PASSWORD", valueFrom: { secretKeyRef: { name: "redis", key: "password" } } }, { name: "OTHER" }]);
  assert.deepEqual(volumeMounts.at(-1), { name: "store-ca", mountPath: "/var/run/mcpgate/store", readOnly: true });
  assert.deepEqual(volumes.at(-1), { name: "store-ca", secret: { secretName: "roots", items: [{ key: "ca.crt", path: "ca.crt" }] } });
  assert.doesNotMatch(await template(...set), /mcpgate-store/);
});

test("wrong store values are refused", async () => {
  for (const [message, ...set] of [
    [/store\/url/, "store.url=http://redis"],
    [/put that in store\.passwordSecretRef/, "store.url=redis://:hunter2@redis"],
    [/leave out store\.url/, "store.url=redis://redis", "store.bundled=true"],
    [/starts with rediss/, "store.url=redis://redis", "store.caSecretRef.name=roots"],
    [/needs store\.url or store\.bundled/, "store.passwordSecretRef.name=redis"],
    [/name/, "store.bundled=true", "store.passwordSecretRef.key=password"],
  ]) {
    await assert.rejects(template(...set), (error) => message.test(error.message.split(": Error: ")[1]), set.join());
  }
});

test("the bundled store renders the same every time, even from values that an older chart left", async () => {
  const older = tempDir();
  cpSync(CHART, older, { recursive: true });
  edit(join(older, "values.yaml"), (text) => text.replace(/^store:\n( .*\n)+/m, ""));
  assert.equal(await render(older, ["store.bundled=true"]), await template("store.bundled=true"));
  assert.equal(await render(older, []), await template());
});

/** The store's answer to these commands, once it has answered the last one. */
async function askStore(...commands) {
  const socket = connect(6379, (await get(service(`${SYSTEM}/mcpgate-store`))).spec.clusterIP);
  let answer = "";
  socket.on("data", (data) => (answer += data)).write([...commands, "QUIT", ""].join("\r\n"));
  await once(socket, "close", { signal: AbortSignal.timeout(5000) });
  return answer;
}

test("the bundled store, under restricted pod security", async (t) => {
  // The test cluster has nothing that provisions volumes.
  const folder = tempDir();
  chmodSync(folder, 0o777);
  const disk = { capacity: { storage: "2Gi" }, accessModes: ["ReadWriteOnce"], hostPath: { path: folder } };
  await apply({ apiVersion: "v1", kind: "PersistentVolume", metadata: { name: "store" }, spec: disk }, namespace(SYSTEM), namespace("a"));
  await kubectl("label", "namespace", SYSTEM, "pod-security.kubernetes.io/enforce=restricted");

  const values = ["store.bundled=true", "store.valkey.image=localhost/valkey:e2e", "operator.replicas=1", "gateway.drain.delaySeconds=0"];
  await release("install", [...values, "networkPolicy.egress.enabled=true"]);
  const origin = await gatewayUrl();
  const [{ metadata: { uid } }] = await podsOf("store");
  const passwordNow = async () => atob((await get(secret(`${SYSTEM}/mcpgate-store`))).data.token);
  const password = await passwordNow();

  await t.test("keeps its pod and its password in an upgrade", async () => {
    await release("upgrade", [...values, `publicUrl=${origin}`]);
    assert.deepEqual([(await podsOf("store"))[0].metadata.uid, await passwordNow()], [uid, password]);
  });

  await t.test("wants the password, which is no credential for Kubernetes, and syncs each write", async () => {
    assert.match(await askStore("GET x"), /^-NOAUTH/);
    const settings = await askStore(`AUTH ${password}`, "CONFIG GET appendfsync maxmemory maxmemory-policy");
    for (const value of ["always", "noeviction", 256 << 20]) assert.ok(settings.includes(`\n${value}\r`), settings);
    const { status } = await api("/apis/authentication.k8s.io/v1/tokenreviews", "POST", { spec: { token: password } });
    assert.match(status.error, /marked invalid/);
  });

  await t.test("keeps a login when its pod is replaced", async () => {
    const spec = await startLoginProvider(`${origin}/.well-known/mcpgate/callback/${SYSTEM}/corp`);
    await enforce(auth(`${SYSTEM}/corp`, spec), ...endpoint("a/backend", (await startRecorder()).port), route("a/r"), allowAll("a/r"));
    const url = `${origin}/a/r/mcp`;
    const { tokens, refresh } = await eventually(() => logIn(url, (link) => signIn(link, "ada")));
    await remove(...(await podsOf("store")));
    await eventually(async () => {
      const answer = await refresh(tokens);
      assert.equal(answer.status, 200, answer.error);
      assert.equal(await call(url, "read", { bearer: answer.access_token }), "allowed");
    }, 90);
  });

  await t.test("takes a password of your own, without the line break that ends it", async () => {
    await apply(secret(`${SYSTEM}/mine`, { password: "it's $(mine)\n" }));
    await release("upgrade", [...values, `publicUrl=${origin}`, "store.passwordSecretRef.name=mine"]);
    await eventually(async () => assert.match(await askStore(`AUTH "it's $(mine)"`), /^\+OK/));
    await eventually(() => logIn(`${origin}/a/r/mcp`, (link) => signIn(link, "ada")));
  });
});
