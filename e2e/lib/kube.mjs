// The cluster, through kubectl where a user would use it, and through its API where a test polls.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { Agent } from "node:https";
import { join } from "node:path";
import { request } from "./http.mjs";
import { CLUSTER_DIR, NODE_IP, run } from "./processes.mjs";
import { eventually } from "./wait.mjs";

export const clusterFile = (name) => readFileSync(join(CLUSTER_DIR, name), "utf8");
export const API_SERVER = `https://${NODE_IP}:6443`;

const agent = new Agent({
  keepAlive: true,
  ca: clusterFile("ca.crt"),
  cert: clusterFile("admin.crt"),
  key: clusterFile("admin.key"),
});

export async function api(path, method = "GET", object = undefined) {
  const headers = { "content-type": method === "PATCH" ? "application/merge-patch+json" : "application/json" };
  const { status, text } = await request(API_SERVER + path, { agent, method, headers, body: JSON.stringify(object) });
  assert.ok(status < 300, `${method} ${path}: ${text}`);
  return JSON.parse(text);
}

export function collectionOf({ apiVersion, kind, metadata }) {
  const plural = `${kind.toLowerCase().replace(/y$/, "ie")}s`;
  return `${apiVersion === "v1" ? "/api" : "/apis"}/${apiVersion}/namespaces/${metadata.namespace}/${plural}`;
}

const pathOf = (object) => `${collectionOf(object)}/${object.metadata.name}`;
export const get = (object) => api(pathOf(object));
export const patch = (object, change) => api(pathOf(object), "PATCH", change);

export const kubectl = (...args) => run("kubectl", args);

/** Runs kubectl with these objects as its file. */
export const kubectlOn = (objects, ...args) =>
  run("kubectl", [...args, "-f", "-"], { input: JSON.stringify({ apiVersion: "v1", kind: "List", items: objects }) });

export const apply = (...objects) => kubectlOn(objects, "apply", "--validate=false");
export const remove = (...objects) => kubectlOn(objects, "delete");
export const enforced = (...objects) => kubectlOn(objects, "wait", "--for=condition=Enforced", "--timeout=60s");

/** Applies objects, and waits until those of ours are enforced. */
export async function enforce(...objects) {
  await apply(...objects);
  const ours = objects.filter(({ kind }) => kind.startsWith("Mcp"));
  await Promise.all(ours.map((object) => condition(object, "Enforced", "True")));
}

/** Waits until a condition has this status for the object's present generation, and returns it. */
export function condition(object, type, status, message = /(?:)/) {
  return eventually(async () => {
    const live = await get(object);
    const found = live.status.conditions?.find((condition) => condition.type === type);
    const seen = `${pathOf(object)} should have ${type}=${status}, ${message}: ${JSON.stringify(live.status)}`;
    assert.ok(found?.observedGeneration === live.metadata.generation, seen);
    assert.ok(found.status === status && message.test(found.message), seen);
    return found;
  }, 60);
}

export async function serviceAccountToken(namespace, name, ...audiences) {
  const path = `/api/v1/namespaces/${namespace}/serviceaccounts/${name}/token`;
  return (await api(path, "POST", { spec: { audiences, expirationSeconds: 7200 } })).status.token;
}

export async function restartApiServer() {
  const before = clusterFile("pids/kube-apiserver");
  process.kill(Number(before), "SIGKILL");
  await eventually(() => assert.notEqual(clusterFile("pids/kube-apiserver"), before));
  await eventually(async () => assert.equal((await request(`${API_SERVER}/readyz`, { agent })).status, 200), 120);
}
