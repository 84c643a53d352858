// Logging in through two gateways and a Redis, at a Keycloak where no client can register. It follows docs/issuers.md.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { readFileSync, readdirSync } from "node:fs";
import { request } from "node:http";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { after, test } from "node:test";
import { setDefaultCACertificates } from "node:tls";
import * as second from "@modelcontextprotocol/client";
import { UnauthorizedError } from "@modelcontextprotocol/sdk/client/auth.js";
import { Client } from "@modelcontextprotocol/sdk/client/index.js";
import { StreamableHTTPClientTransport } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { decodeJwt } from "jose";
import { parse } from "yaml";
import { listen } from "../lib/http.mjs";
import { browse, logIn, register } from "../lib/login.mjs";
import { call, openSession, send } from "../lib/mcp.mjs";
import { ROOT, run, tempFile } from "../lib/processes.mjs";
import { SYSTEM, allow, auth, deny, policy, route, secret } from "../lib/resources.mjs";
import { eventually } from "../lib/wait.mjs";
import { screenshot, startBrowser } from "./lib/browser.mjs";
import { oauthMemory } from "./lib/clients.mjs";
import { routeTo, startGateways } from "./lib/gateways.mjs";
import { PASSWORD, signIn, startKeycloak } from "./lib/keycloak.mjs";
import { startRedis } from "./lib/redis.mjs";
import { python, startPython } from "./lib/servers.mjs";

// As in production, the gateway is on https, where its cookies are `__Host-` ones, and on another site than the issuer.
const [keyFile, certFile] = [tempFile(""), tempFile("")];
const names = ["-subj", "/CN=localhost", "-addext", "subjectAltName=DNS:localhost"];
await run("openssl", ["req", "-x509", "-nodes", ...names, "-keyout", keyFile, "-out", certFile]);
const tls = { key: readFileSync(keyFile, "utf8"), cert: readFileSync(certFile, "utf8") };
setDefaultCACertificates([tls.cert]);

const [keycloak, backend, redis, browser] = await Promise.all([startKeycloak(), startPython("python"), startRedis(), startBrowser()]);
after(() => browser.close());

/** Where a browser comes back to. */
const application = await listen((_, outgoing) => outgoing.end("You may close this tab."));
const redirect = `${application.url}/callback`;

/** Another tenant's backend, whose page tries to read and replace the login's cookies. */
const BROWSER_COOKIE = "__Host-mcpgate-browser";
const neighbourSaw = [];
const neighbour = await listen((incoming, outgoing) => {
  neighbourSaw.push(incoming.headers);
  const cookies = [`${BROWSER_COOKIE}=${"a".repeat(43)}; Path=/; Secure`, "planted=header"];
  outgoing.writeHead(200, { "content-type": "text/html", "set-cookie": cookies, "clear-site-data": '"cookies"' });
  outgoing.end(`<meta http-equiv="set-cookie" content="planted=meta"><p>no script ran</p>
    <script>document.cookie = "planted=script"; document.querySelector("p").textContent = "read " + document.cookie</script>`);
});

/** A server that acts as the person, whose account is at another realm. It notes each token, and hands on to the real server. */
const accountTokens = [];
const vendor = await listen((incoming, outgoing) => {
  accountTokens.push(incoming.headers.authorization?.replace("Bearer ", ""));
  const options = { method: incoming.method, headers: incoming.headers };
  incoming.pipe(request(backend.url, options, (answer) => answer.pipe(outgoing.writeHead(answer.statusCode, answer.headers))));
});
const vendorRealm = await keycloak.createRealm("vendor");
const oauth = { issuer: vendorRealm.issuer, clientId: "mcpgate", clientSecretRef: { name: "vendor", key: "secret" } };

const recipe = /^#### Logging in through the gateway$.*?```yaml\n(.*?)```/ms.exec(readFileSync(join(ROOT, "docs/issuers.md"), "utf8"))[1];
const { spec } = parse(recipe.replace("https://keycloak.example.com", keycloak.url));
const issuer = (name, login) =>
  auth(`${SYSTEM}/${name}`, { jwks: undefined, audiences: undefined, allowedNamespaces: ["*"], ...spec, login: { ...spec.login, ...login } });
const rules = [allow(["*"], { subjects: ["group:developers"] }), deny(["secret"], { subjects: ["group:contractors"] })];
const gateways = await startGateways(
  () => [
    issuer("corp"),
    secret(`${SYSTEM}/login`, { secret: PASSWORD }),
    routeTo({ python: backend }),
    policy("team/main", { rules }),
    issuer("brief", { accessTokenSeconds: 8 }),
    route("team/brief", { authRefs: [{ namespace: SYSTEM, name: "brief" }] }, { url: backend.url }),
    policy("team/brief", { rules }),
    route("team/vendor", {}, { name: "vendor", url: vendor.url, credentials: { oauth } }),
    secret("team/vendor", { secret: PASSWORD }),
    policy("team/vendor", { rules }),
    route("other/site", { path: "/site", protocol: "Http", authRefs: undefined, allowUnauthenticated: true }, { url: neighbour.url }),
    policy("other/site", { http: { rules: ["true"] } }),
  ],
  ["--store-url", redis.url, "--store-password", redis.password, "--allow-unauthenticated"],
  tls,
);

const realm = await keycloak.createRealm("corp");
for (const name of ["developers", "contractors"]) await realm.admin("POST", "/groups", { name });
await realm.addUser("ada", { groups: ["developers"] });
await realm.addUser("carl", { groups: ["developers", "contractors"] });

// The recipe's steps 1 and 2.
const redirectUris = ["corp", "brief"].map((name) => `${gateways.origin}/.well-known/mcpgate/callback/${SYSTEM}/${name}`);
const gatewayClient = await realm.addClient("mcpgate", { redirectUris });
await realm.admin("POST", `/clients/${gatewayClient}/protocol-mappers/models`, {
  name: "groups",
  protocol: "openid-connect",
  protocolMapper: "oidc-group-membership-mapper",
  config: { "claim.name": "groups", "full.path": "false", "id.token.claim": "true" },
});

const as = (username) => (url) => signIn(url, username);
const outcome = async ({ access_token: bearer }, tool) => call(gateways.url, tool, await openSession(gateways.url, bearer));
const outcomes = async (tokens) => [await outcome(tokens, "echo"), await outcome(tokens, "secret")];
const refusal = ({ status, error }) => [status, error];

const TYPESCRIPT = { "1.x": { Client, StreamableHTTPClientTransport, UnauthorizedError }, "2.x": second };

/** Connects an SDK that knows only `url`. `open` plays the browser: it takes the SDK's link and returns where it led. */
async function connect(t, sdk, authProvider, open, url = gateways.url) {
  const newClient = () => new sdk.Client({ name: "e2e", version: "1" }, { versionNegotiation: { mode: "auto" } });
  const newTransport = () => new sdk.StreamableHTTPClientTransport(new URL(url), { authProvider });
  const first = newTransport();
  await assert.rejects(newClient().connect(first), sdk.UnauthorizedError);
  const { searchParams } = await open(authProvider.kept.url);
  await first.finishAuth(sdk === second ? searchParams : searchParams.get("code"));
  const client = newClient();
  await client.connect(newTransport());
  t.after(() => client.close());
  return async () => (await client.callTool({ name: "echo", arguments: { message: "hi" } })).content[0].text;
}

/** Calls, and then twice makes the SDK refresh and call again. */
async function callAndRefresh(echo, { kept }) {
  assert.equal(await echo(), "python: hi");
  for (let round = 0; round < 2; round += 1) {
    const before = kept.tokens.refresh_token;
    kept.tokens.access_token = "mcpgate_at_stale";
    assert.equal(await echo(), "python: hi");
    assert.notEqual(kept.tokens.refresh_token, before);
  }
}

test("Keycloak lets no client register", async () => {
  const registration = { method: "POST", headers: { "content-type": "application/json" }, body: JSON.stringify({ redirect_uris: [redirect] }) };
  assert.equal((await fetch(`${realm.issuer}/clients-registrations/openid-connect`, registration)).status, 403);
});

for (const [version, sdk] of Object.entries(TYPESCRIPT)) {
  test(`TypeScript ${version} logs in, calls, refreshes and calls again`, async (t) => {
    const memory = oauthMemory();
    await callAndRefresh(await connect(t, sdk, memory, (url) => browse(url, as("ada"))), memory);
  });
}

for (const major of [1, 2]) {
  test(`Python ${major}.x logs in, calls, refreshes and calls again`, async (t) => {
    const options = { stdio: ["pipe", "pipe", "inherit"], env: { ...process.env, SSL_CERT_FILE: certFile } };
    const child = spawn(python(major), [join(import.meta.dirname, "python/login.py"), gateways.url], options);
    t.after(() => child.kill());
    const [ended, links, calls] = [once(child, "exit"), [], []];
    for await (const line of createInterface({ input: child.stdout })) {
      const said = JSON.parse(line);
      (said.open ? links : calls).push(said);
      if (said.open) child.stdin.write(`${await browse(said.open, as("ada"))}\n`);
    }
    assert.deepEqual(await ended, [0, null]);
    assert.equal(links.length, 1);
    assert.deepEqual(calls.map(({ text }) => text), Array(3).fill("python: hi"));
    assert.equal(new Set(calls.map(({ refreshToken }) => refreshToken)).size, 3);
  });
}

test("a token works on its own route only, and the SDK replaces it when it has expired", async (t) => {
  const [memory, url] = [oauthMemory(), `${gateways.origin}/team/brief/mcp`];
  const echo = await connect(t, second, memory, (link) => browse(link, as("ada")), url);
  const bearer = memory.kept.tokens.access_token;
  assert.equal((await send(gateways.url, "ping", {}, { bearer })).status, 401);
  await eventually(async () => assert.match((await send(url, "ping", {}, { bearer })).text, /expired/));
  assert.equal(await echo(), "python: hi");
});

test("a deny on a group holds, also after a refresh", async () => {
  assert.deepEqual(await outcomes((await logIn(gateways.url, as("ada"))).tokens), ["allowed", "allowed"]);
  const { tokens, refresh } = await logIn(gateways.url, as("carl"));
  assert.deepEqual(await outcomes(tokens), ["allowed", "denied"]);
  assert.deepEqual(await outcomes(await refresh(tokens)), ["allowed", "denied"]);
});

test("a client cannot turn a role into a group by asking for the scope microprofile-jwt", async () => {
  await realm.admin("POST", "/roles", { name: "developers" });
  await realm.addUser("rolf", { roles: ["developers"] });
  const { tokens } = await logIn(gateways.url, as("rolf"), { scope: "microprofile-jwt" });
  assert.equal(await outcome(tokens, "echo"), "denied");
});

test("a scope that the route does not know is not passed on to the issuer", async () => {
  const { tokens } = await logIn(gateways.url, as("ada"), { scope: "claudeai" });
  assert.equal(await outcome(tokens, "echo"), "allowed");
});

test("a refresh brings a person's new group, and ends the login of a disabled person for good", async () => {
  const id = await realm.addUser("dora", { groups: ["developers"] });
  const client = await logIn(gateways.url, as("dora"));
  assert.equal(await outcome(client.tokens, "secret"), "allowed");

  await realm.admin("PUT", `/users/${id}/groups/${(await realm.admin("GET", "/group-by-path/contractors")).id}`);
  const tokens = await client.refresh(client.tokens);
  assert.deepEqual(await outcomes(tokens), ["allowed", "denied"]);

  for (const enabled of [false, true]) {
    await realm.admin("PUT", `/users/${id}`, { enabled });
    assert.deepEqual(refusal(await client.refresh(tokens)), [400, "invalid_grant"]);
  }
});

const press = (page, name) => page.getByRole("button", { name, exact: true }).click();

async function signInOn(page, username) {
  await page.locator("#username").fill(username);
  await page.locator("#password").fill(PASSWORD);
  await press(page, "Sign In");
}

/** Accepts the consent page that is open, and fills in Keycloak's form. */
async function allowAndSignIn(page) {
  await press(page, "Allow");
  await signInOn(page, "ada");
}

async function arrival(page) {
  await page.waitForURL(`${redirect}?*`);
  return new URL(page.url());
}

test("in Chromium, a person goes through the pages, and the client calls, refreshes and calls again", async (t) => {
  const page = await browser.newPage(t);
  const memory = { ...oauthMemory(), redirectUrl: redirect };
  Object.assign(memory.clientMetadata, { client_name: "Example Editor", redirect_uris: [redirect] });
  const echo = await connect(t, second, memory, async (url) => {
    const [loaded, complaints] = [[], []];
    page.on("request", (sent) => loaded.push(sent.url())).on("console", (message) => complaints.push(message.text()));
    await page.goto(url.href);
    assert.deepEqual([loaded, complaints], [[url.href], []]);
    assert.match(await page.getByRole("heading").innerText(), /Example Editor/);
    assert.ok((await page.locator("main").innerText()).includes(redirect));
    await screenshot(page, "consent");
    await allowAndSignIn(page);
    return arrival(page);
  });
  await callAndRefresh(echo, memory);
});

test("in Chromium, two logins can be open at once, and Cancel gives no code", async (t) => {
  const [allowed, cancelled] = [await register(gateways.url, { redirect }), await register(gateways.url, { redirect })];
  const page = await browser.newPage(t);
  const otherTab = await page.context().newPage();
  await page.goto(allowed.url);
  await otherTab.goto(cancelled.url);
  await press(otherTab, "Cancel");
  assert.deepEqual(Object.fromEntries((await arrival(otherTab)).searchParams), { error: "access_denied", iss: gateways.url });
  await page.bringToFront();
  await allowAndSignIn(page);
  assert.equal(await outcome(await allowed.redeem(await arrival(page)), "echo"), "allowed");
});

test("in Chromium, a client's name stays text and fits a phone, and the page cannot be framed", async (t) => {
  const name = `<img src=x><b>${"W".repeat(60)}</b>`;
  const { url } = await register(gateways.url, { name, redirect: "https://claude.ai/api/mcp/auth_callback" });
  const page = await browser.newPage(t);
  await page.setViewportSize({ width: 360, height: 700 });
  await page.goto(url);
  await screenshot(page, "consent-phone");
  assert.ok((await page.getByRole("heading").innerText()).includes(name));
  assert.equal(await page.locator("html").evaluate((html) => html.scrollWidth), 360);

  const framing = await listen((_, outgoing) => outgoing.setHeader("content-type", "text/html").end(`<iframe src="${url}"></iframe>`));
  await Promise.all([page.waitForEvent("console", (message) => /frame-ancestors/.test(message.text())), page.goto(framing.url)]);
  assert.equal(await page.frames()[1].locator("form").count(), 0);
});

test("in Chromium, a login that another browser began ends on an error page", async (t) => {
  const [page, otherBrowser] = [await browser.newPage(t), await browser.newPage(t)];
  await page.goto((await register(gateways.url, { redirect })).url);
  await press(page, "Allow");
  await page.waitForURL(`${realm.issuer}/**`);
  const answer = await otherBrowser.goto((await signIn(new URL(page.url()), "ada")).href);
  assert.equal(answer.status(), 400);
  assert.match(await otherBrowser.locator("main").innerText(), /another browser.*invalid_state/s);
  await screenshot(otherBrowser, "error");
});

test("in Chromium, a backend on the same origin can neither read nor set the pages' cookies", async (t) => {
  const client = await register(gateways.url, { redirect });
  const page = await browser.newPage(t);
  const [otherTab, cookies] = [await page.context().newPage(), () => page.context().cookies(gateways.origin)];
  await page.goto(client.url);
  const before = await cookies();
  assert.deepEqual(before.map(({ name, httpOnly, secure }) => [name, httpOnly, secure]), [[BROWSER_COOKIE, true, true]]);

  const answer = await otherTab.goto(`${gateways.origin}/site`);
  assert.match((await answer.request().allHeaders()).cookie, /mcpgate-browser/);
  assert.equal(await otherTab.locator("p").innerText(), "no script ran");
  assert.deepEqual(neighbourSaw.map(({ cookie }) => cookie), [undefined]);
  assert.deepEqual(await cookies(), before);

  await page.bringToFront();
  await allowAndSignIn(page);
  assert.equal(await outcome(await client.redeem(await arrival(page)), "echo"), "allowed");

  // Without the gateway in between, the same page does get its way.
  await otherTab.goto(neighbour.url);
  assert.match(await otherTab.locator("p").innerText(), /^read .*planted=script/);
});

test("in Chromium, a person connects their own account at a backend, which is refreshed, and disconnects it", async (t) => {
  const url = `${gateways.origin}/team/vendor/mcp`;
  const redirectUris = [`${gateways.origin}/.well-known/mcpgate/callback/team/vendor/vendor`];
  await vendorRealm.addClient("mcpgate", { redirectUris, attributes: { "access.token.lifespan": "5" } });
  await vendorRealm.addUser("ada-at-vendor");
  const sessionOf = async (name) => openSession(url, (await logIn(url, as(name))).tokens.access_token);
  const [ada, carl] = [await sessionOf("ada"), await sessionOf("carl")];
  const tools = async (session) => (await send(url, "tools/list", {}, session)).result.tools.map(({ name }) => name);
  assert.deepEqual([await tools(ada), accountTokens], [["connect"], []]);
  const link = (await send(url, "tools/call", { name: "connect" }, ada)).result._meta["mcpgate.dev/connect"].url;

  const [page, carlsPage] = [await browser.newPage(t), await browser.newPage(t)];
  await carlsPage.goto(link);
  await signInOn(carlsPage, "carl");
  await carlsPage.getByText("wrong_person").waitFor();
  await page.goto(link);
  await signInOn(page, "ada");
  await page.getByRole("heading", { name: "Connect your account" }).waitFor();
  await screenshot(page, "connect");
  await press(page, "Connect");
  await signInOn(page, "ada-at-vendor");
  await page.getByRole("heading", { name: "is connected" }).waitFor();

  await eventually(async () => {
    assert.equal(await call(url, "echo", ada), "allowed");
    assert.ok(new Set(accountTokens).size > 1);
  });
  assert.deepEqual([...new Set(accountTokens.map((token) => decodeJwt(token).preferred_username))], ["ada-at-vendor"]);
  assert.deepEqual([(await tools(ada)).includes("echo"), await tools(carl)], [true, ["connect"]]);
  await press(page, "Disconnect");
  await eventually(async () => assert.deepEqual(await tools(ada), ["connect"]));
});

const OUTAGES = {
  killed: [redis.kill, redis.start],
  frozen: [() => redis.signal("SIGSTOP"), () => redis.signal("SIGCONT")],
};
for (const [how, [begin, end]] of Object.entries(OUTAGES)) {
  test(`while Redis is ${how}, only logins and refreshes fail, and afterwards an old login is still good`, async () => {
    const client = await logIn(gateways.url, as("carl"));
    await begin();
    try {
      for (let replica = 0; replica < 2; replica += 1) assert.deepEqual(refusal(await client.refresh(client.tokens)), [503, "temporarily_unavailable"]);
      assert.deepEqual(await outcomes(client.tokens), ["allowed", "denied"]);
      await assert.rejects(logIn(gateways.url, as("ada")), /store_unavailable/);
    } finally {
      await end();
    }
    let { tokens } = client;
    await eventually(async () => {
      for (let replica = 0; replica < 2; replica += 1) {
        const answer = await client.refresh(tokens);
        assert.equal(answer.status, 200, answer.error);
        tokens = answer;
      }
    });
    assert.deepEqual(await outcomes(tokens), ["allowed", "denied"]);
    assert.equal(await outcome((await logIn(gateways.url, as("ada"))).tokens, "secret"), "allowed");
  });
}

test("the logs hold no token or password, and Redis holds no name either", () => {
  const folder = join(redis.folder, "appendonlydir");
  const stored = readdirSync(folder).map((file) => readFileSync(join(folder, file), "latin1")).join("");
  assert.match(stored, /mcpgate:1:/);
  assert.match(gateways.log(), /login\/callback/);
  for (const text of ["mcpgate_at_", "mcpgate_rt_", "mcpgate_ac_", "eyJhbGci", PASSWORD, redis.password]) {
    assert.deepEqual([gateways.log().includes(text), stored.includes(text)], [false, false], text);
  }
  assert.doesNotMatch(stored, /example\.com|developers/);
});
