// mcpgate as the chart installs it, on the node.
import assert from "node:assert/strict";
import { join } from "node:path";
import { parseAllDocuments } from "yaml";
import { api, get } from "./kube.mjs";
import { ROOT, run } from "./processes.mjs";
import { SYSTEM, service } from "./resources.mjs";
import { eventually } from "./wait.mjs";

export const CHART = join(ROOT, "charts/mcpgate");
export const helm = (...args) => run("helm", args);

/** The objects in a stream of YAML documents. */
export const parse = (text) =>
  parseAllDocuments(text)
    .map((document) => document.toJS())
    .filter(Boolean);

function helmArguments(values = [], { namespace = SYSTEM, chart = CHART, flags = [] } = {}) {
  const set = ["image.repository=localhost/mcpgate", "image.tag=e2e", "image.pullPolicy=Never", ...values];
  return ["mcpgate", chart, `--namespace=${namespace}`, ...flags, ...set.map((value) => `--set=${value}`)];
}

/** Runs `helm install` or `helm upgrade` with these values, and waits. */
export const release = (verb, values, options) => helm(verb, ...helmArguments(values, options), "--wait", "--timeout=4m");

/** The objects that `release` would create, rendered without a look at the cluster. */
export const render = async (values, options) => parse(await helm("template", ...helmArguments(values, options)));

/** The pods with these labels that are not being deleted. */
export async function pods(namespace, selector) {
  const { items } = await api(`/api/v1/namespaces/${namespace}/pods?labelSelector=${selector}`);
  return items
    .filter(({ metadata }) => !metadata.deletionTimestamp)
    .map((pod) => ({ ...pod, apiVersion: "v1", kind: "Pod" }));
}

export const podsOf = (component) => pods(SYSTEM, `app.kubernetes.io/component=${component}`);

/** Waits until the pods that were replaced are gone. */
export function settled(count) {
  return eventually(async () => assert.equal((await api(`/api/v1/namespaces/${SYSTEM}/pods`)).items.length, count), 90);
}

export const gatewayUrl = async (namespace = SYSTEM) =>
  `http://${(await get(service(`${namespace}/mcpgate-gateway`))).spec.clusterIP}`;
