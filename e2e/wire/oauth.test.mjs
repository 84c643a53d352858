import assert from "node:assert/strict";
import { test } from "node:test";
import { UnauthorizedError } from "@modelcontextprotocol/sdk/client/auth.js";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { createLocalJWKSet, createRemoteJWKSet, jwtVerify } from "jose";
import { call, connect } from "../lib/mcp.mjs";
import { JWKS, SYSTEM, allow, auth, corp, policy, secret, token } from "../lib/resources.mjs";
import { oauthMemory } from "./lib/clients.mjs";
import { routeTo, startGateways } from "./lib/gateways.mjs";
import { OPAQUE, SERVICE, signIn, startProvider } from "./lib/provider.mjs";
import { startPython } from "./lib/servers.mjs";

const [provider, python] = await Promise.all([startProvider(createLocalJWKSet(JWKS)), startPython("python")]);
const trusting = (spec) => auth(`${SYSTEM}/corp`, { issuer: provider.url, jwks: undefined, allowedNamespaces: ["*"], ...spec });
const clientSecretRef = { name: "client", key: "secret" };

test("a client that knows only the gateway's URL logs in, calls a tool, and steps up for another", async (t) => {
  const rules = [allow(["echo"], { subjects: ["user:grace"] }), allow(["secret"], { scopes: ["write"], stepUp: true })];
  const gateways = await startGateways(() => [
    trusting({ audiences: undefined }),
    routeTo({ python }, { scopesSupported: ["mcp"] }),
    policy("team/main", { rules }),
  ]);
  const authProvider = oauthMemory({ scope: "mcp write" });
  // The SDK registers for the scopes of the first challenge alone, which this provider would then hold it to.
  const registering = (url, init) =>
    fetch(url, String(url).endsWith("/reg") ? { ...init, body: JSON.stringify(authProvider.clientMetadata) } : init);
  const newTransport = () => new StreamableHTTPClientTransport(new URL(gateways.url), { authProvider, fetch: registering });
  const finishLogin = async (transport) => transport.finishAuth((await signIn(authProvider.kept.url, "grace")).searchParams.get("code"));

  const first = newTransport();
  await assert.rejects(new Client({ name: "e2e", version: "1" }).connect(first), UnauthorizedError);
  assert.equal(authProvider.kept.url.searchParams.get("resource"), gateways.url);
  await finishLogin(first);

  const [client, transport] = [new Client({ name: "e2e", version: "1" }), newTransport()];
  await client.connect(transport);
  t.after(() => client.close());
  assert.equal((await client.callTool({ name: "echo", arguments: { message: "hi" } })).content[0].text, "python: hi");
  await assert.rejects(client.callTool({ name: "secret" }), UnauthorizedError);
  await finishLogin(transport);
  assert.equal((await client.callTool({ name: "secret" })).content[0].text, "the secret");

  const { access_token: forAnother } = await provider.issue("grace", "https://other.example.com", "mcp");
  assert.equal(await call(gateways.url, "echo", { bearer: forAnother }), 401);
});

test("an opaque token is introspected", async (t) => {
  const introspection = { url: `${provider.url}/token/introspection`, clientId: SERVICE.id, clientSecretRef };
  const gateways = await startGateways(() => [
    trusting({ audiences: [OPAQUE], introspection }),
    secret(`${SYSTEM}/client`, { secret: SERVICE.secret }),
    routeTo({ python }),
    policy("team/main", { rules: [allow(["echo"], { subjects: ["user:grace"], scopes: ["mcp"] })] }),
  ]);
  const { access_token: opaque } = await provider.issue("grace", OPAQUE, "mcp");
  assert.ok(!opaque.includes("."));
  const client = await connect(gateways.url, opaque);
  t.after(() => client.close());
  assert.equal((await client.callTool({ name: "echo", arguments: { message: "hi" } })).content[0].text, "python: hi");
  assert.equal(await call(gateways.url, "echo", { bearer: `${opaque}x` }), 401);
});

test("a backend gets a token exchanged for each caller, and never the caller's own", async () => {
  const tokenExchange = { url: `${provider.url}/token`, clientId: SERVICE.id, clientSecretRef, audience: "urn:notes", scopes: ["write"] };
  const gateways = await startGateways(() => [
    { ...corp, spec: { ...corp.spec, allowTokenForwarding: true } },
    secret("team/client", { secret: SERVICE.secret }),
    routeTo({ notes: { url: python.url, credentials: { tokenExchange } }, plain: python }),
    policy("team/main", { rules: [allow(["*_credential"])] }),
  ]);
  const keys = createRemoteJWKSet(new URL(`${provider.url}/jwks`));
  const credential = async (client, server) => (await client.callTool({ name: `${server}_credential` })).content[0].text;
  for (const sub of ["ada", "grace"]) {
    const client = await connect(gateways.url, await token({ sub }));
    for (let turn = 0; turn < 4; turn += 1) {
      const { payload } = await jwtVerify((await credential(client, "notes")).replace("Bearer ", ""), keys);
      assert.deepEqual([payload.iss, payload.sub, payload.aud, payload.scope], [provider.url, sub, "urn:notes", "write"]);
    }
    assert.equal(await credential(client, "plain"), "none");
    await client.close();
  }
  assert.deepEqual(provider.exchanged, ["ada", "ada", "grace", "grace"], "once for each caller on each replica");

  const blocked = await connect(gateways.url, await token({ sub: "blocked" }));
  await assert.rejects(credential(blocked, "notes"), /token exchange failed: HTTP 400, invalid_grant/);
  assert.equal(await credential(blocked, "plain"), "none");
  await blocked.close();
});
