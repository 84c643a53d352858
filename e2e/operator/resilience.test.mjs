// What must not stop the operator: odd metadata, a missing webhook configuration, and clients that stall.
import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { connect } from "node:tls";
import { request } from "../lib/http.mjs";
import { authority, prepare, ready, startGateway, startOperator } from "../lib/install.mjs";
import { api, apply, collectionOf, enforce, get, patch } from "../lib/kube.mjs";
import { call, startRecorder } from "../lib/mcp.mjs";
import { freePort } from "../lib/processes.mjs";
import { allowAll, corp, endpoint, route, secret, service } from "../lib/resources.mjs";
import { eventually } from "../lib/wait.mjs";

const FAR = "9999-12-31T23:59:59Z";

async function oddSecret(id) {
  const odd = secret(id, { token: "x" });
  await api(collectionOf(odd), "POST", odd);
  const fieldsV1 = JSON.parse(`${'{"f:a":'.repeat(200)}{}${"}".repeat(200)}`);
  const entry = { manager: "odd", operation: "Update", apiVersion: "v1", time: FAR, fieldsType: "FieldsV1", fieldsV1 };
  await patch(odd, { metadata: { managedFields: [entry] } });
  assert.equal((await get(odd)).metadata.managedFields[0].time, FAR);
}

await prepare("a");
await oddSecret("a/listed");
const backend = await startRecorder();
const webhookPort = freePort();
const operator = startOperator({
  flags: [`--webhook-listen=127.0.0.1:${webhookPort}`, "--webhook-configuration=missing"],
});
const gateway = await startGateway([operator]);
const tls = { ca: await authority(), servername: "mcpgate-operator" };

test("gateways get a config without the webhook's configuration, whatever a Secret's metadata holds", async () => {
  await Promise.all([operator, gateway].map(ready));
  assert.match(operator.log(), /going on without it/);
  await oddSecret("a/watched");
  const credentials = { bearerSecretRef: { name: "watched", key: "token" } };
  await enforce(corp, ...endpoint("a/backend", backend.port), route("a/r", {}, { credentials }), allowAll("a/r"));
  assert.equal(await call(`${gateway.url}/a/r/mcp`, "read"), "allowed");
  // The API server may well refuse the first watch of a kind whose cache it is still filling.
  assert.doesNotMatch(operator.log(), /cannot watch(?!.*error=ApiError)/);
});

test("a tenant's URL reaches its Service without DNS, until another's Service takes that address and port", async () => {
  await enforce(route("a/named", {}, { url: "http://backend/mcp" }), allowAll("a/named"));
  const outcome = () => call(`${gateway.url}/a/named/mcp`, "read");
  assert.equal(await outcome(), "allowed");
  const balanced = service("default/balanced", { type: "LoadBalancer", ports: [{ port: backend.port }] });
  await apply(balanced);
  const [ip] = endpoint("a/backend", backend.port)[1].endpoints[0].addresses;
  await api(`${collectionOf(balanced)}/balanced/status`, "PATCH", { status: { loadBalancer: { ingress: [{ ip }] } } });
  await eventually(async () => assert.equal(await outcome(), 503));
});

test("a review is answered while other connections withhold their bodies", async () => {
  let answered = 0;
  const open = async () => {
    const socket = connect({ host: "127.0.0.1", port: webhookPort, ...tls });
    await once(socket, "secureConnect");
    return socket.on("data", () => answered++).on("error", () => {});
  };
  const stalled = await Promise.all(Array.from({ length: 64 }, open));
  for (const socket of stalled) socket.write("POST /validate HTTP/1.1\r\nhost: h\r\ncontent-length: 7000000\r\n\r\n");
  const review = (padding) => {
    const body = JSON.stringify({ request: { uid: "u", object: allowAll("a/p") } }) + " ".repeat(padding);
    return request(`https://127.0.0.1:${webhookPort}/validate`, { method: "POST", body, ...tls });
  };
  for (const padding of [0, 1 << 20]) assert.equal(JSON.parse((await review(padding)).text).response.allowed, true);
  assert.equal(answered, 0);
  for (const socket of stalled) socket.destroy();
});
