// Follows the Keycloak recipe in docs/issuers.md step by step, with the YAML of that page.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { Client, StreamableHTTPClientTransport, UnauthorizedError } from "@modelcontextprotocol/client";
import { decodeJwt, decodeProtectedHeader } from "jose";
import { parse } from "yaml";
import { jsonServer } from "../lib/http.mjs";
import { call, openSession, send } from "../lib/mcp.mjs";
import { ROOT } from "../lib/processes.mjs";
import { SYSTEM, allow, auth, deny, policy, secret } from "../lib/resources.mjs";
import { eventually } from "../lib/wait.mjs";
import { oauthMemory } from "./lib/clients.mjs";
import { routeTo, startGateways } from "./lib/gateways.mjs";
import { PASSWORD, signIn, startKeycloak } from "./lib/keycloak.mjs";
import { startPython } from "./lib/servers.mjs";

const [keycloak, python] = await Promise.all([startKeycloak(), startPython("python")]);

const recipe = /^### Keycloak$(.*?)^### /ms.exec(readFileSync(join(ROOT, "docs/issuers.md"), "utf8"))[1];
const [authYaml, routeYaml, policyYaml, usernameYaml, credentials] = [...recipe.matchAll(/```yaml\n(.*?)```/gs)].map(([, yaml]) =>
  parse(yaml.replaceAll("https://keycloak.example.com", keycloak.url)),
);

// What the realm has before the recipe. "contractors" is a group for one user and a role for another.
const realm = await keycloak.createRealm("corp");
for (const name of ["developers", "contractors"]) {
  await realm.admin("POST", "/groups", { name });
  await realm.admin("POST", "/roles", { name });
}
const ada = await realm.addUser("ada", { groups: ["developers"] });
await realm.addUser("by-role", { roles: ["developers"] });
await realm.addUser("in-group", { roles: ["developers"], groups: ["contractors"] });
await realm.addUser("with-role", { groups: ["developers"], roles: ["contractors"] });

/** Steps 6 to 8, with what a test adds to them. */
function resources({ issuer, backend, rules = [] } = {}) {
  return [
    auth(`${SYSTEM}/corp`, { jwks: undefined, audiences: undefined, allowedNamespaces: ["*"], ...authYaml.spec, ...issuer }),
    routeTo({ python: { url: python.url, ...backend } }, routeYaml.spec),
    policy("team/main", { rules: [...policyYaml.spec.rules, ...rules] }),
    secret("team/keycloak", { secret: PASSWORD }),
  ];
}

// Step 1. The console leaves "Include in token scope" off.
const scope = await realm.addScope("mcp", { "include.in.token.scope": "false" });
await realm.admin("PUT", `/default-default-client-scopes/${scope}`);

/** Starts gateways, and does step 2 for their URL. */
async function gatewaysWith(changes) {
  const gateways = await startGateways(() => resources(changes));
  await realm.addMapper(scope, "oidc-audience-mapper", { "included.custom.audience": gateways.url });
  return gateways;
}
const gateways = await gatewaysWith();

// Step 3.
const groupMapper = await realm.addMapper(scope, "oidc-group-membership-mapper", { "claim.name": "groups", "full.path": "false" });

// Step 4.
await realm.addMapper(scope, "oidc-usermodel-realm-role-mapper", { "claim.name": "realm_access.roles", multivalued: "true" });
await realm.admin("POST", `/client-scopes/${scope}/scope-mappings/realm`, await realm.roles(["developers", "contractors", "default-roles-corp"]));

// Step 5.
const trustedHosts = (await realm.admin("GET", "/components")).find(({ providerId }) => providerId === "trusted-hosts");
trustedHosts.config["trusted-hosts"] = ["127.0.0.1"];
await realm.admin("PUT", `/components/${trustedHosts.id}`, trustedHosts);

// A client that gives tokens for a password, which is quicker than the pages.
await realm.addClient("direct", { directAccessGrantsEnabled: true });
const tokensOf = (username, client = "direct") => realm.tokens(client, { grant_type: "password", username, password: PASSWORD, scope: "openid" });
const accessToken = async (...who) => (await tokensOf(...who)).access_token;

const outcome = async (url, bearer, tool) => call(url, tool, await openSession(url, bearer));
const outcomes = async (bearer) => [await outcome(gateways.url, bearer, "echo"), await outcome(gateways.url, bearer, "secret")];
const status = async (url, bearer) => (await send(url, "ping", {}, { bearer })).status;

/** Connects the TypeScript SDK 2.x, which knows only the gateway's URL. `logIn` finishes a login that the SDK has begun. */
async function connectAs(t, url, username, authProvider) {
  let transport = new StreamableHTTPClientTransport(new URL(url), { authProvider });
  const logIn = async () => transport.finishAuth((await signIn(authProvider.kept.url, username)).searchParams);
  await assert.rejects(new Client({ name: "e2e", version: "1" }).connect(transport), UnauthorizedError);
  await logIn();
  transport = new StreamableHTTPClientTransport(new URL(url), { authProvider });
  const client = new Client({ name: "e2e", version: "1" });
  await client.connect(transport);
  t.after(() => client.close());
  return { client, logIn };
}

const EXPECTED = {
  ada: ["allowed", "allowed"],
  "by-role": ["allowed", "allowed"],
  "in-group": ["allowed", "denied"],
  "with-role": ["allowed", "denied"],
};

test("groups and roles allow, and a deny on either stops its member", async () => {
  for (const [user, expected] of Object.entries(EXPECTED)) assert.deepEqual(await outcomes(await accessToken(user)), expected, user);
  assert.equal(decodeJwt(await accessToken("ada")).sub, ada);
});

test("a self-registered client's tokens have groups and roles too", async (t) => {
  for (const [user, expected] of Object.entries(EXPECTED)) {
    const authProvider = oauthMemory();
    const { client } = await connectAs(t, gateways.url, user, authProvider);
    assert.equal((await client.callTool({ name: "echo", arguments: { message: "hi" } })).content[0].text, "python: hi");
    assert.deepEqual(await outcomes(authProvider.kept.tokens.access_token), expected, user);
  }
});

test("with Full group path on, a deny on a group still holds, and an allow does not", async (t) => {
  const mapper = await realm.admin("GET", groupMapper);
  await realm.admin("PUT", groupMapper, { ...mapper, config: { ...mapper.config, "full.path": "true" } });
  t.after(() => realm.admin("PUT", groupMapper, mapper));
  const bearer = await accessToken("in-group");
  assert.deepEqual(decodeJwt(bearer).groups, ["/contractors"]);
  assert.deepEqual(await outcomes(bearer), ["allowed", "denied"]);
  assert.deepEqual(await outcomes(await accessToken("ada")), ["denied", "denied"]);
});

test("an ID token with the right audience works, and a refresh token and a logout token do not", async () => {
  let logoutToken;
  const receiver = await jsonServer(({ body }) => {
    logoutToken = new URLSearchParams(body).get("logout_token");
    return {};
  });
  await realm.addClient("portal", { directAccessGrantsEnabled: true, attributes: { "backchannel.logout.url": receiver.url } });
  // The audience of ID and logout tokens is the client, and that of refresh tokens is the realm.
  const { url } = await gatewaysWith({ issuer: { audiences: ["portal", realm.issuer] }, rules: [allow(["echo"])] });
  const tokens = await tokensOf("ada", "portal");
  assert.equal(await outcome(url, tokens.id_token, "echo"), "allowed");

  // Keycloak signs refresh tokens with a key that it does not publish, but logout tokens with the usual one.
  assert.equal(decodeJwt(tokens.refresh_token).aud, realm.issuer);
  assert.equal(await status(url, tokens.refresh_token), 401);

  await realm.admin("POST", `/users/${ada}/logout`);
  await eventually(() => assert.equal(decodeProtectedHeader(logoutToken).typ, "logout+jwt"));
  assert.equal(decodeJwt(logoutToken).aud, "portal");
  assert.equal(await status(url, logoutToken), 401);
});

test("a machine is named by its client", async () => {
  for (const [client, expected] of [["nightly-job", "allowed"], ["other-job", "denied"]]) {
    await realm.addClient(client, { serviceAccountsEnabled: true });
    const { access_token: bearer } = await realm.tokens(client, { grant_type: "client_credentials" });
    assert.equal(await outcome(gateways.url, bearer, "echo"), expected, client);
  }
});

test("subjectClaims makes the username the subject, also of a token without sub", async () => {
  await realm.addMapper(scope, "oidc-usermodel-property-mapper", { "user.attribute": "username", "claim.name": "preferred_username" });
  const rules = [deny(["secret"], { subjects: ["user:ada"] })];
  const [byId, byName] = [await gatewaysWith({ rules }), await gatewaysWith({ rules, issuer: usernameYaml.spec })];
  const bearer = await accessToken("ada");
  assert.equal(await outcome(byId.url, bearer, "secret"), "allowed");
  assert.equal(await outcome(byName.url, bearer, "secret"), "denied");
  assert.equal(await outcome(byName.url, await accessToken("by-role"), "secret"), "allowed");

  // `sub` comes from the scope "basic".
  await realm.addClient("bare", { directAccessGrantsEnabled: true, defaultClientScopes: ["mcp"] });
  const withoutSub = await accessToken("ada", "bare");
  assert.equal(decodeJwt(withoutSub).sub, undefined);
  assert.equal(await status(byId.url, withoutSub), 401);
  assert.equal(await outcome(byName.url, withoutSub, "echo"), "allowed");
  assert.equal(await outcome(byName.url, withoutSub, "secret"), "denied");
});

test("a lightweight token is refused", async () => {
  await realm.addClient("light", { directAccessGrantsEnabled: true, attributes: { "client.use.lightweight.access.token.enabled": "true" } });
  // With clientIds, the subject is all that the token lacks.
  const { url } = await gatewaysWith({ issuer: { clientIds: ["light"] } });
  const { status, text } = await send(url, "ping", {}, { bearer: await accessToken("ada", "light") });
  assert.equal(status, 401);
  assert.match(text, /sub/);
});

test("a step-up keeps the caller's roles", async (t) => {
  await realm.addScope("write", { "include.in.token.scope": "true" });
  // Here even `mcp` is optional, so the token has roles only if the client asks for that scope again.
  await realm.addClient("editor", { publicClient: true, defaultClientScopes: ["basic"], optionalClientScopes: ["mcp", "write"] });
  await realm.admin("POST", "/roles", { name: "auditors" });
  await realm.admin("POST", `/client-scopes/${scope}/scope-mappings/realm`, await realm.roles(["auditors"]));
  await realm.addUser("auditor", { roles: ["auditors"] });
  const { url } = await gatewaysWith({ rules: [allow(["secret"], { subjects: ["group:auditors"], scopes: ["write"], stepUp: true })] });

  const authProvider = oauthMemory({ client: { client_id: "editor", issuer: realm.issuer } });
  const { client, logIn } = await connectAs(t, url, "auditor", authProvider);
  const first = authProvider.kept.tokens.access_token;
  assert.doesNotMatch(decodeJwt(first).scope ?? "", /mcp/);
  const { status, headers } = await send(url, "tools/call", { name: "secret" }, await openSession(url, first));
  assert.equal(status, 403);
  assert.deepEqual(/ scope="(.*?)"/.exec(headers["www-authenticate"])[1].split(" ").sort(), ["mcp", "write"]);

  await assert.rejects(client.callTool({ name: "secret" }), UnauthorizedError);
  await logIn();
  assert.ok(decodeJwt(authProvider.kept.tokens.access_token).realm_access.roles.includes("auditors"));
  assert.equal((await client.callTool({ name: "secret" })).content[0].text, "the secret");
});

test("token exchange", async (t) => {
  // Step 1.
  const client = await realm.addClient("mcpgate", { attributes: { "standard.token.exchange.enabled": "true" } });
  const exchanging = await gatewaysWith({ issuer: { allowTokenForwarding: true }, backend: { credentials } });
  const beforeStep2 = await accessToken("ada");
  // Step 2.
  await realm.addMapper(scope, "oidc-audience-mapper", { "included.client.audience": "mcpgate" });
  // Step 3.
  await realm.addClient("files");
  const files = await realm.addScope("files");
  await realm.addMapper(files, "oidc-audience-mapper", { "included.client.audience": "files" });
  await realm.admin("PUT", `/clients/${client}/optional-client-scopes/${files}`);

  await t.test("gives the backend a token of its own, for the caller", async () => {
    const { result } = await send(exchanging.url, "tools/call", { name: "credential" }, await openSession(exchanging.url, await accessToken("ada")));
    const { sub, aud, azp } = decodeJwt(result.content[0].text.replace("Bearer ", ""));
    assert.deepEqual({ sub, aud, azp }, { sub: ada, aud: "files", azp: "mcpgate" });
  });

  await t.test("logs Keycloak's reason for a refusal, and not the token", async () => {
    assert.equal((await send(exchanging.url, "tools/list", {}, { bearer: beforeStep2 })).status, 502);
    await eventually(() => assert.match(exchanging.log(), /Client is not within the token audience/), 10);
    assert.ok(!exchanging.log().includes(beforeStep2));
  });
});
