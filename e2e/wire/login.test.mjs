// The official SDK logs in through two gateways and a real Redis, at a real provider where it cannot register.
import assert from "node:assert/strict";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import http2 from "node:http2";
import https from "node:https";
import { networkInterfaces } from "node:os";
import { join } from "node:path";
import { test } from "node:test";
import { UnauthorizedError } from "@modelcontextprotocol/sdk/client/auth.js";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import Provider from "oidc-provider";
import { listen } from "../lib/http.mjs";
import { freePort, run, start, tempDir } from "../lib/processes.mjs";
import { SYSTEM, allow, auth, policy, secret } from "../lib/resources.mjs";
import { eventually } from "../lib/wait.mjs";
import { oauthMemory } from "./lib/clients.mjs";
import { routeTo, startGateways } from "./lib/gateways.mjs";
import { signIn } from "./lib/provider.mjs";
import { startPython } from "./lib/servers.mjs";

const REDIRECT = "http://127.0.0.1:1/callback";
const CLIENT_SECRET = "a secret: with + signs";

// Gateways fetch metadata documents only from public addresses, so the test's own network gets one on loopback.
const PUBLIC = "192.0.1.1";
assert.deepEqual(Object.keys(networkInterfaces()), ["lo"], "run this with e2e/run, in a network of its own");
await run("ip", ["address", "add", `${PUBLIC}/32`, "dev", "lo"]);
const [keyFile, certFile] = ["key", "cert"].map((name) => join(tempDir(), name));
const extensions = [`subjectAltName=IP:${PUBLIC}`, "basicConstraints=CA:FALSE"].flatMap((text) => ["-addext", text]);
await run("openssl", ["req", "-x509", "-nodes", "-subj", "/CN=app", ...extensions, "-keyout", keyFile, "-out", certFile]);
process.env.SSL_CERT_FILE = certFile;

/** Serves a client's metadata at every path but `/moved`, which redirects. Returns the origin. */
async function publish(createServer) {
  const server = createServer({ key: readFileSync(keyFile), cert: readFileSync(certFile) }, ({ url }, outgoing) => {
    const document = { client_id: origin + url, client_name: "Published", redirect_uris: [REDIRECT] };
    if (url === "/large") document.padding = "x".repeat(16 << 10);
    outgoing.writeHead(url === "/moved" ? 302 : 200, { location: "/client.json" });
    outgoing.end(JSON.stringify(document));
  });
  await once(server.listen(0, PUBLIC).unref(), "listening");
  const origin = `https://${PUBLIC}:${server.address().port}`;
  return origin;
}

const redisPort = freePort();
const redis = start("redis", "redis-server", ["--bind", "127.0.0.1", "--port", `${redisPort}`, "--save", ""]);
await eventually(() => assert.match(redis.log(), /Ready to accept/));

let handle;
const [issuer, python] = await Promise.all([listen((...exchange) => handle(...exchange)), startPython("python")]);
const login = { clientId: "gateway", clientSecretRef: { name: "login", key: "secret" }, extraParameters: { prompt: "consent" } };
const gateways = await startGateways(
  () => [
    auth(`${SYSTEM}/corp`, { issuer: issuer.url, jwks: undefined, audiences: undefined, allowedNamespaces: ["*"], login }),
    secret(`${SYSTEM}/login`, { secret: CLIENT_SECRET }),
    routeTo({ python }),
    policy("team/main", { rules: [allow(["echo"], { subjects: ["user:grace"] }), allow(["secret"], { scopes: ["write"], stepUp: true })] }),
  ],
  ["--store-url", `redis://127.0.0.1:${redisPort}`],
);
const registered = {
  client_id: "gateway",
  client_secret: CLIENT_SECRET,
  grant_types: ["authorization_code", "refresh_token"],
  redirect_uris: [`${gateways.origin}/.well-known/mcpgate/callback/${SYSTEM}/corp`],
};
const scopes = ["openid", "offline_access", "write"];
handle = new Provider(issuer.url, { clients: [registered], cookies: { keys: ["e2e"] }, scopes, rotateRefreshToken: true }).callback();

/** Accepts the consent page and logs in, as a browser would. Returns the code. */
async function browse(url) {
  const cookiesOf = (answer) => ({ cookie: answer.headers.getSetCookie().map((line) => line.split(";")[0]).join("; ") });
  const page = await fetch(url);
  const [, action, csrfToken] = /action="([^"]+)".*name="csrf_token" value="([^"]+)"/s.exec(await page.text());
  const body = new URLSearchParams({ csrf_token: csrfToken, decision: "allow" });
  const leaving = await fetch(action, { method: "POST", body, headers: cookiesOf(page), redirect: "manual" });
  const callback = await signIn(new URL(leaving.headers.get("location")), "grace");
  const back = await fetch(callback, { headers: cookiesOf(leaving), redirect: "manual" });
  assert.equal(back.status, 303, await back.text());
  return new URL(back.headers.get("location")).searchParams.get("code");
}

/** What an application keeps for the SDK. */
const application = (clientMetadataUrl) => ({
  ...oauthMemory(),
  clientMetadataUrl,
  redirectUrl: REDIRECT,
  clientMetadata: { client_name: "Registered", redirect_uris: [REDIRECT] },
});

const origins = await Promise.all([publish(https.createServer), publish(http2.createSecureServer)]);
const ways = {
  "registers itself": undefined,
  "publishes its metadata over HTTP/1.1": `${origins[0]}/client.json`,
  "publishes its metadata over HTTP/2": `${origins[1]}/client.json`,
};
for (const [way, document] of Object.entries(ways)) {
  test(`a client that ${way} logs in, calls, refreshes, and steps up`, async (t) => {
    const authProvider = application(document);
    const { kept } = authProvider;
    const newTransport = () => new StreamableHTTPClientTransport(new URL(gateways.url), { authProvider });
    const first = newTransport();
    await assert.rejects(new Client({ name: "e2e", version: "1" }).connect(first), UnauthorizedError);
    assert.ok(kept.client.client_id.startsWith(document ?? "mcpgate-dcr."));
    await first.finishAuth(await browse(kept.url));

    const [client, transport] = [new Client({ name: "e2e", version: "1" }), newTransport()];
    await client.connect(transport);
    t.after(() => client.close());
    const echo = async () => (await client.callTool({ name: "echo", arguments: { message: "hi" } })).content[0].text;
    assert.equal(await echo(), "python: hi");
    for (let round = 0; round < 2; round++) {
      const before = kept.tokens.refresh_token;
      kept.tokens.access_token = "mcpgate_at_stale";
      assert.equal(await echo(), "python: hi");
      assert.notEqual(kept.tokens.refresh_token, before);
    }

    // While it has a refresh token, version 1 of the SDK answers a step-up by refreshing, which can add no scope.
    delete kept.tokens.refresh_token;
    await assert.rejects(client.callTool({ name: "secret" }), UnauthorizedError);
    await transport.finishAuth(await browse(kept.url));
    assert.equal((await client.callTool({ name: "secret" })).content[0].text, "the secret");
  });
}

test("a metadata document that redirects or is too large is refused", async () => {
  const authorize = `${gateways.origin}/.well-known/mcpgate/authorize/team/main`;
  const request = { response_type: "code", code_challenge: "x".repeat(43), code_challenge_method: "S256" };
  for (const [path, status] of [["/other", 200], ["/moved", 400], ["/large", 400]]) {
    const answer = await fetch(`${authorize}?${new URLSearchParams({ ...request, client_id: origins[0] + path })}`);
    assert.equal(answer.status, status, path);
  }
});
