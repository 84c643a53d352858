// A real OpenID provider. It issues JWTs for any resource, and opaque tokens for the one named OPAQUE.
import { exportJWK, generateKeyPair, jwtVerify } from "jose";
import Provider, { errors } from "oidc-provider";
import { listen } from "../../lib/http.mjs";

export const OPAQUE = "https://opaque.example.com";
export const SERVICE = { id: "service", secret: "a secret: with + signs" };
const EXCHANGE = "urn:ietf:params:oauth:grant-type:token-exchange";

/** `subjects` is the key that signs the tokens which may be exchanged. */
export async function startProvider(subjects) {
  let handle;
  const { url } = await listen((incoming, outgoing) => handle(incoming, outgoing));
  const { privateKey } = await generateKeyPair("RS256", { extractable: true });
  const serverInfo = (audience) => ({ audience, scope: "mcp write", accessTokenFormat: audience === OPAQUE ? "opaque" : "jwt" });
  const client = { client_id: SERVICE.id, client_secret: SERVICE.secret, redirect_uris: [], response_types: [] };
  const provider = new Provider(url, {
    jwks: { keys: [await exportJWK(privateKey)] },
    cookies: { keys: ["e2e"] },
    scopes: ["openid", "mcp", "write"],
    clients: [{ ...client, grant_types: [EXCHANGE] }],
    features: {
      registration: { enabled: true },
      introspection: { enabled: true, allowedPolicy: () => true },
      resourceIndicators: { useGrantedResource: () => true, getResourceServerInfo: (_, resource) => serverInfo(resource) },
    },
  });

  async function issue(accountId, audience, scope) {
    const grant = new provider.Grant({ accountId, clientId: SERVICE.id });
    const fields = { accountId, scope, grantId: await grant.save(), client: await provider.Client.find(SERVICE.id) };
    const token = new provider.AccessToken(fields);
    token.resourceServer = new provider.ResourceServer(audience, serverInfo(audience));
    return { access_token: await token.save(), expires_in: token.expiration, token_type: "Bearer" };
  }

  const exchanged = [];
  async function exchange(ctx) {
    const { subject_token: subjectToken, audience, scope } = ctx.oidc.params;
    const { payload } = await jwtVerify(subjectToken, subjects);
    if (payload.sub === "blocked") throw new errors.InvalidGrant("this subject may not exchange tokens");
    exchanged.push(payload.sub);
    ctx.body = { ...(await issue(payload.sub, audience, scope)), issued_token_type: ctx.oidc.params.requested_token_type };
  }
  provider.registerGrantType(EXCHANGE, exchange, ["subject_token", "subject_token_type", "requested_token_type", "audience", "scope"]);
  handle = provider.callback();
  return { url, issue, exchanged };
}

/** Goes through the provider's sign-in and consent pages as a browser would. Returns the URL that it is sent back to. */
export async function signIn(url, login) {
  const [cookies, { origin }] = [new Map(), url];
  let form;
  while (url.origin === origin) {
    const headers = { cookie: [...cookies.values()].join("; ") };
    const answer = await fetch(url, { redirect: "manual", headers, method: form ? "POST" : "GET", body: form });
    for (const cookie of answer.headers.getSetCookie()) cookies.set(cookie.split("=")[0], cookie.split(";")[0]);
    const page = await answer.text();
    if (answer.status >= 400) throw new Error(`${url}: ${page}`);
    const prompt = /name="prompt" value="(\w+)"/.exec(page)?.[1];
    form = prompt && new URLSearchParams({ prompt, login, password: "any" });
    url = new URL(answer.headers.get("location") ?? url, url);
  }
  return url;
}
