// A login needs a store. The operator learns from the gateways whether they have one.
import assert from "node:assert/strict";
import { test } from "node:test";
import { install, ready, startGateway } from "../lib/install.mjs";
import { apply, condition, enforce, enforced } from "../lib/kube.mjs";
import { call, startRecorder } from "../lib/mcp.mjs";
import { freePort } from "../lib/processes.mjs";
import { SYSTEM, allowAll, auth, corp, endpoint, route } from "../lib/resources.mjs";

// Nothing listens there: a store that is down changes no status, and stops no call.
const withStore = ["--store-url", `redis://127.0.0.1:${freePort()}`];
const { operator, gateways } = await install({ namespaces: ["a"], gatewayFlags: withStore });
const backend = await startRecorder();

test("a login closes its routes, and only those, on a gateway without a store", async () => {
  const login = auth(`${SYSTEM}/login`, { allowedNamespaces: ["*"], login: { clientId: "gateway" } });
  const needy = route("a/needy", { authRefs: [{ name: "login", namespace: SYSTEM }] });
  await enforce(corp, login, ...endpoint("a/backend", backend.port), route("a/plain"), allowAll("a/plain"), needy);
  await apply(allowAll("a/needy"));

  const bare = await startGateway([operator], { name: "bare" });
  await ready(bare);
  for (const object of [login, needy]) await condition(object, "ResolvedRefs", "False", /--store-url: bare$/);
  await enforced(route("a/plain"), allowAll("a/needy"));
  assert.equal(await call(`${bare.url}/a/needy/mcp`, "secret"), 503);
  assert.equal(await call(`${bare.url}/a/plain/mcp`, "secret"), "allowed");
  assert.equal(await call(`${gateways[0].url}/a/needy/mcp`, "secret"), "allowed");

  await bare.stop();
  await enforced(login, needy);
});
