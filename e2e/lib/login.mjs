// Logging in through the gateway without a browser or an SDK, and a provider to do it at.
import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import Provider from "oidc-provider";
import { listen } from "./http.mjs";
import { NODE_IP } from "./processes.mjs";

const NOWHERE = "http://127.0.0.1:1/callback";

/**
 * Accepts the consent page at `url`, and returns the URL that the browser is sent to in the end.
 * `signIn` is given the issuer's URL, and returns the one that the issuer sends the browser back to.
 */
export async function browse(url, signIn) {
  const cookiesOf = (answer) => ({ cookie: answer.headers.getSetCookie().map((line) => line.split(";")[0]).join("; ") });
  const page = await fetch(url);
  const html = await page.text();
  assert.equal(page.status, 200, html);
  const [, action, csrfToken] = /action="([^"]+)".*name="csrf_token" value="([^"]+)"/s.exec(html);
  const body = new URLSearchParams({ csrf_token: csrfToken, decision: "allow" });
  const leaving = await fetch(action, { method: "POST", body, headers: cookiesOf(page), redirect: "manual" });
  assert.equal(leaving.status, 303, await leaving.text());
  const back = await fetch(await signIn(new URL(leaving.headers.get("location"))), { headers: cookiesOf(leaving), redirect: "manual" });
  assert.equal(back.status, 303, await back.text());
  return new URL(back.headers.get("location"));
}

/** Registers a client for the route at `routeUrl`. Its `url` is the consent page. Token answers come with their `status`. */
export async function register(routeUrl, { name = "e2e", redirect = NOWHERE, scope = "" } = {}) {
  const { origin, pathname } = new URL(routeUrl);
  const metadata = await (await fetch(`${origin}/.well-known/oauth-authorization-server${pathname}`)).json();
  const body = JSON.stringify({ client_name: name, redirect_uris: [redirect] });
  const registered = await fetch(metadata.registration_endpoint, { method: "POST", headers: { "content-type": "application/json" }, body });
  assert.equal(registered.status, 201);
  const client = { client_id: (await registered.json()).client_id, redirect_uri: redirect };

  async function tokens(form) {
    const answer = await fetch(metadata.token_endpoint, { method: "POST", body: new URLSearchParams({ ...client, ...form }) });
    return { status: answer.status, ...(await answer.json()) };
  }
  const verifier = randomBytes(32).toString("base64url");
  const challenge = { code_challenge: createHash("sha256").update(verifier).digest("base64url"), code_challenge_method: "S256" };
  return {
    url: `${metadata.authorization_endpoint}?${new URLSearchParams({ ...client, ...challenge, response_type: "code", scope })}`,
    redeem: (back) => tokens({ grant_type: "authorization_code", code: back.searchParams.get("code"), code_verifier: verifier }),
    refresh: ({ refresh_token }) => tokens({ grant_type: "refresh_token", refresh_token }),
  };
}

/** A new client with its first `tokens`. */
export async function logIn(routeUrl, signIn, options) {
  const client = await register(routeUrl, options);
  const tokens = await client.redeem(await browse(client.url, signIn));
  assert.equal(tokens.status, 200, tokens.error_description);
  return { ...client, tokens };
}

/**
 * An OpenID provider on the node, whose ID tokens have these `groups`. Returns the `spec` of an McpJwtAuth that logs in there.
 * `callback` is that McpJwtAuth's redirect URI.
 */
export async function startLoginProvider(callback, groups = []) {
  let handle;
  const issuer = `http://${NODE_IP}:${(await listen((...exchange) => handle(...exchange))).port}`;
  const client = { client_id: "gateway", token_endpoint_auth_method: "none", grant_types: ["authorization_code", "refresh_token"] };
  handle = new Provider(issuer, {
    clients: [{ ...client, redirect_uris: [callback] }],
    cookies: { keys: ["e2e"] },
    // Otherwise it prints a notice for each.
    ttl: Object.fromEntries(["AccessToken", "Grant", "IdToken", "Interaction", "RefreshToken", "Session"].map((kind) => [kind, 3600])),
    claims: { openid: ["sub", "groups"] },
    findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, groups }) }),
  }).callback();
  // This provider grants offline_access only with prompt=consent.
  const login = { clientId: "gateway", accessTokenSeconds: 3600, extraParameters: { prompt: "consent" } };
  return { issuer, jwks: undefined, audiences: undefined, allowInsecureHttp: true, allowedNamespaces: ["*"], login };
}
