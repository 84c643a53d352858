// Every field that bears on security, set through the CRD, with a request that shows it taking effect.
import assert from "node:assert/strict";
import { test } from "node:test";
import { jsonServer, request } from "../lib/http.mjs";
import { install } from "../lib/install.mjs";
import { apply, clusterFile, enforce } from "../lib/kube.mjs";
import { call, send, startRecorder } from "../lib/mcp.mjs";
import { NODE_IP } from "../lib/processes.mjs";
import { AUDIENCE, ISSUER, JWKS, SYSTEM, allow, auth, deny, policy, route, secret, token } from "../lib/resources.mjs";
import { eventually, sleep } from "../lib/wait.mjs";

const { gateways } = await install({ gatewayFlags: ["--allow-unauthenticated"] });
const backend = await startRecorder();
// The API server's certificate is from a private authority and names the node's address.
const tls = { cert: clusterFile("apiserver.crt"), key: clusterFile("apiserver.key") };
const secure = ({ port }) => `https://${NODE_IP}:${port}`;
const ref = (key) => ({ name: "values", key });
const trust = { caSecretRef: ref("ca") };
await apply(secret(`${SYSTEM}/values`, { ca: clusterFile("ca.crt"), jwks: JSON.stringify(JWKS), word: "sesame" }));

let count = 0;

/** Enforces an issuer, a route and a policy of their own with these fields, and returns the route's URL. */
async function given(fields) {
  const name = `case-${++count}`;
  const id = `${SYSTEM}/${name}`;
  const rules = fields.rule ? [allow(["*"], fields.rule)] : [allow(["*"], { prompts: ["*"], resources: ["*"] })];
  await enforce(
    auth(id, fields.auth),
    route(id, { authRefs: [{ name }], ...fields.route }, { url: backend.url, ...fields.backend }),
    policy(id, fields.policy ?? { rules }),
  );
  return `${gateways[0].url}${fields.route?.path ?? `/${id}/mcp`}`;
}

const now = () => Math.floor(Date.now() / 1000);
const noKeys = { jwks: undefined };
const keys = await jsonServer(() => JWKS);
const secureKeys = await jsonServer(() => JWKS, tls);
const guardedKeys = await jsonServer(({ headers }) => headers.authorization === "Bearer sesame" && JWKS);
const discovery = await jsonServer(() => ({ issuer: ISSUER, jwks_uri: keys.url }));
const secureBackend = await startRecorder(tls);
const agreeing = await jsonServer(() => ({ allow: true }));
const secureAgreeing = await jsonServer(() => ({ allow: true }), tls);
const slow = await jsonServer(() => sleep(3000, { allow: true }));
const wanting = (text) => jsonServer(({ body }) => ({ allow: body.includes(text) }));
const [wantsArgument, wantsBackend, wantsMpe] = await Promise.all(
  ["hello", '"operation":"call"', "mgroups"].map(wanting),
);
const roles = {
  claim: "scope",
  mapping: { ro: "r" },
  definitions: [{ name: "r", allowTools: ["read", "secret"], denyTools: ["secret"] }],
};
const [prompt, resource] = [
  (name) => ({ method: "prompts/get", params: { name } }),
  (name) => ({ method: "resources/read", params: { uri: `test:///${name}` } }),
];

// Each row: the fields, then pairs of a request and its outcome. By default a request calls `read` with a good token.
const cases = {
  issuer: [{}, [{}, "allowed"], [{ claims: { iss: `${ISSUER}/` } }, 401]],
  audiences: [{ auth: { audiences: ["x"] } }, [{ claims: { aud: "x" } }, "allowed"], [{}, 401]],
  "no audiences, and publicUrl": [
    { auth: { audiences: undefined }, route: { path: "/public", publicUrl: "https://other.example.com/public" } },
    [{ claims: { aud: "https://other.example.com/public" } }, "allowed"],
    [{ claims: { aud: `${AUDIENCE}/public` } }, 401],
  ],
  clientIds: [
    { auth: { audiences: undefined, clientIds: ["abc"] } },
    [{ claims: { aud: undefined, client_id: "abc" } }, "allowed"],
    [{ claims: { aud: undefined, client_id: "xyz" } }, 401],
  ],
  algorithms: [{ auth: { algorithms: ["ES256"] } }, [{}, 401]],
  "clockSkewSeconds: 300": [{ auth: { clockSkewSeconds: 300 } }, [{ claims: { exp: now() - 40 } }, "allowed"]],
  "clockSkewSeconds: 0": [{ auth: { clockSkewSeconds: 0 } }, [{ claims: { exp: now() - 1 } }, 401]],
  groupClaims: [
    { auth: { groupClaims: ["realm.roles"] }, rule: { subjects: ["group:g"] } },
    [{ claims: { realm: { roles: ["g"] } } }, "allowed"],
    [{ claims: { groups: ["g"] } }, "denied"],
  ],
  "jwks.secretRef": [{ auth: { jwks: { secretRef: ref("jwks") } } }, [{}, "allowed"]],
  discoveryUrl: [{ auth: { ...noKeys, discoveryUrl: discovery.url } }, [{}, "allowed"]],
  allowInsecureHttp: [
    { auth: { jwks: { uri: `http://${NODE_IP}:${keys.port}` }, allowInsecureHttp: true } },
    [{}, "allowed"],
  ],
  "an issuer's tls": [{ auth: { jwks: { uri: secure(secureKeys) }, tls: trust } }, [{}, "allowed"]],
  "an issuer without tls": [{ auth: { jwks: { uri: secure(secureKeys) } } }, [{}, 503]],
  "an issuer's bearerSecretRef": [
    { auth: { jwks: { uri: guardedKeys.url }, bearerSecretRef: ref("word") } },
    [{}, "allowed"],
  ],

  hostnames: [
    { route: { hostnames: ["mcp.example.com"] } },
    [{ headers: { host: "mcp.example.com" } }, "allowed"],
    [{}, 404],
  ],
  allowUnauthenticated: [{ route: { authRefs: undefined, allowUnauthenticated: true } }, [{ bearer: null }, "allowed"]],
  allowedOrigins: [
    { route: { allowedOrigins: ["https://app.example.com"] } },
    [{ headers: { origin: "https://app.example.com" } }, "allowed"],
    [{ headers: { origin: "https://other.example.com" } }, 403],
  ],
  "denial.httpStatus": [{ route: { denial: { httpStatus: 403 } }, rule: { tools: ["write"] } }, [{}, 403]],
  "expose.tools, prompts and resources": [
    { backend: { expose: { tools: ["read"], prompts: ["read"], resources: ["test:///read"] } } },
    ...[{}, prompt("read"), resource("read")].map((sent) => [sent, "allowed"]),
    ...[{ tool: "write" }, prompt("write"), resource("write")].map((sent) => [sent, "denied"]),
  ],
  "expose.except…": [
    { backend: { expose: { exceptTools: ["read"], exceptPrompts: ["read"], exceptResources: ["test:///read"] } } },
    ...[{}, prompt("read"), resource("read")].map((sent) => [sent, "denied"]),
    [{ tool: "write" }, "allowed"],
  ],
  prefix: [{ backend: { prefix: "p_" } }, [{ tool: "p_read" }, "allowed"], [{}, "denied"]],
  "a rule's modes": [{ rule: { modes: ["read"] } }, [{}, "allowed"], [{ tool: "write" }, "denied"]],
  "modes.read and write": [
    { backend: { modes: { read: ["secret"], write: ["read"] } }, rule: { modes: ["read"] } },
    [{ tool: "secret" }, "allowed"],
    [{}, "denied"],
  ],
  trustAnnotations: [{ backend: { modes: { trustAnnotations: false } }, rule: { modes: ["read"] } }, [{}, "denied"]],
  "a backend's tls": [{ backend: { url: secure(secureBackend), tls: trust } }, [{}, "allowed"]],
  "a backend without tls": [{ backend: { url: secure(secureBackend) } }, [{}, 502]],

  subjects: [{ rule: { subjects: ["user:bob"] } }, [{ claims: { sub: "bob" } }, "allowed"], [{}, "denied"]],
  "effect: deny": [
    { policy: { rules: [allow(["*"]), deny(["read"])] } },
    [{}, "denied"],
    [{ tool: "write" }, "allowed"],
  ],
  "a rule's prompts and resources": [
    { rule: { tools: undefined, prompts: ["read"], resources: ["test:///read"] } },
    ...[prompt("read"), resource("read")].map((sent) => [sent, "allowed"]),
    ...[{}, prompt("write"), resource("write")].map((sent) => [sent, "denied"]),
  ],
  "a rule's backends": [{ rule: { backends: ["other"] } }, [{}, "denied"]],
  scopes: [{ rule: { scopes: ["repo"] } }, [{ claims: { scope: "repo" } }, "allowed"], [{}, "denied"]],
  stepUp: [{ rule: { scopes: ["repo"], stepUp: true } }, [{}, 403]],
  when: [
    { rule: { when: "mcp.tool.arguments.org == jwt.sub" } },
    [{ args: { org: "ada" } }, "allowed"],
    [{ args: { org: "x" } }, "denied"],
  ],
  "enforcement: DryRun": [{ policy: { enforcement: "DryRun", rules: [allow(["*"])] } }, [{}, "denied"]],
  roles: [
    { policy: { roles } },
    [{ claims: { scope: "ro" } }, "allowed"],
    ...["write", "secret"].map((tool) => [{ claims: { scope: "ro" }, tool }, "denied"]),
    [{}, "denied"],
  ],
  cedar: [
    {
      policy: {
        cedar: {
          policies: ["permit(principal, action, resource) when { resource has open };"],
          entities: JSON.stringify([{ uid: "Tool::read", attrs: { open: true }, parents: [] }]),
        },
      },
    },
    [{}, "allowed"],
    [{ tool: "write" }, "denied"],
  ],
  http: [
    { policy: { rules: [allow(["*"])], http: { rules: ['"x-pass" in request.headers'] } } },
    [{ headers: { "x-pass": "1" } }, "allowed"],
    [{}, 403],
  ],
  subjectClaims: [
    { auth: { subjectClaims: ["sub", "client_id"] }, rule: { subjects: ["user:robot"] } },
    [{ claims: { sub: undefined, client_id: "robot" } }, "allowed"],
    [{ claims: { client_id: "robot" } }, "denied"],
    [{ claims: { sub: undefined } }, 401],
  ],
  "expose.listedOnly": [
    { backend: { expose: { listedOnly: true } } },
    [{}, "allowed"],
    [{ tool: "unlisted" }, "denied"],
  ],
  "an empty prefix beside another backend": [
    {
      route: { backends: ["one", "two"].map((name) => ({ name, url: backend.url, prefix: name === "one" ? "" : "two_" })) },
      policy: { rules: [allow(["*"]), deny(["*"], { backends: ["two"] })] },
    },
    [{}, "allowed"],
    [{ tool: "two_read" }, "denied"],
  ],
  "pdp.grants": [{ policy: { pdp: { url: agreeing.url, grants: false } } }, [{}, "denied"]],
  "pdp.timeoutSeconds": [{ policy: { pdp: { url: slow.url, timeoutSeconds: 1 } } }, [{}, "denied"]],
  "pdp.includeArgs": [{ policy: { pdp: { url: wantsArgument.url, includeArgs: true } } }, [{}, "allowed"]],
  "pdp without includeArgs": [{ policy: { pdp: { url: wantsArgument.url } } }, [{}, "denied"]],
  "pdp.includeOperation": [{ policy: { pdp: { url: wantsBackend.url, includeOperation: true } } }, [{}, "allowed"]],
  "pdp.claimMapping": [
    { policy: { pdp: { url: wantsMpe.url, claimMapping: "mpe" } } },
    [{ claims: { groups: ["g"] } }, "allowed"],
  ],
  "pdp.tls.caSecretRef": [{ policy: { pdp: { url: secure(secureAgreeing), tls: trust } } }, [{}, "allowed"]],
  "pdp.tls.insecureSkipVerify": [
    { policy: { pdp: { url: secure(secureAgreeing), tls: { insecureSkipVerify: true } } } },
    [{}, "allowed"],
  ],
  "pdp without tls": [{ policy: { pdp: { url: secure(secureAgreeing) } } }, [{}, "denied"]],
};

for (const [name, [fields, ...requests]] of Object.entries(cases)) {
  test(name, async () => {
    const url = await given(fields);
    for (const [{ claims, tool = "read", method, params, ...more }, expected] of requests) {
      const options = { bearer: await token(claims), ...more };
      const outcome = method ? (await send(url, method, params, options)).outcome : await call(url, tool, options);
      assert.equal(outcome, expected, JSON.stringify({ claims, tool, method, params, ...more }));
    }
  });
}

test("credentials and claimHeaders decide what a backend is told", async () => {
  const exchange = await jsonServer(({ body }) => {
    const asked = ["audience", "resource", "scope"].map((name) => new URLSearchParams(body).get(name));
    return {
      access_token: asked.join("_"),
      token_type: "Bearer",
      issued_token_type: "urn:ietf:params:oauth:token-type:access_token",
    };
  }, tls);
  const asking = { audience: "api", resource: "urn:api", scopes: ["repo"] };
  const tokenExchange = { url: secure(exchange), tls: trust, clientId: "c", clientSecretRef: ref("word"), ...asking };
  const bearer = await token();
  for (const [fields, header, expected] of [
    [{}, "authorization", undefined],
    [{ credentials: { bearerSecretRef: ref("word") } }, "authorization", "Bearer sesame"],
    [{ credentials: { header: { name: "X-Key", secretRef: ref("word") } } }, "x-key", "sesame"],
    [{ credentials: { passthrough: true } }, "authorization", `Bearer ${bearer}`],
    [{ credentials: { tokenExchange } }, "authorization", "Bearer api_urn:api_repo"],
    [{ claimHeaders: { "X-User": "sub" } }, "x-user", "ada"],
  ]) {
    assert.equal(
      await call(await given({ backend: fields }), "read", { bearer, headers: { "x-user": "root" } }),
      "allowed",
    );
    assert.equal(backend.seen.at(-1)[header], expected);
  }
});

test("headers.set and headers.forward decide which headers a backend gets", async () => {
  const url = await given({ backend: { headers: { set: { "X-Fixed": "ours" }, forward: ["X-Kept"] } } });
  const headers = { "x-fixed": "theirs", "x-kept": "1", "x-dropped": "1" };
  assert.equal(await call(url, "read", { headers }), "allowed");
  assert.deepEqual(
    Object.keys(headers).map((name) => backend.seen.at(-1)[name]),
    ["ours", "1", undefined],
  );
});

test("forwardQuery passes on what it names, and rules see that as request.query", async () => {
  const paths = [];
  const server = await jsonServer(({ path }) => paths.push(path) && { jsonrpc: "2.0", id: 1, result: { content: [] } });
  const rules = [allow(["*"]), deny(["*"], { when: 'request.query.?set.orValue("") == "admin"' })];
  const url = await given({ backend: { url: server.url, forwardQuery: ["set"] }, policy: { rules } });
  assert.equal(await call(`${url}?set=repos&other=1`, "read"), "allowed");
  assert.equal(await call(`${url}?set=admin`, "read"), "denied");
  assert.deepEqual(paths, ["/?set=repos"]);
});

test("introspection", async () => {
  const { url } = await jsonServer(({ headers, body }) => {
    const active = new URLSearchParams(body).get("token") === "opaque";
    return (
      headers.authorization === `Basic ${btoa("c:sesame")}` && {
        active,
        iss: ISSUER,
        aud: AUDIENCE,
        sub: "ada",
        exp: now() + 60,
      }
    );
  });
  const gated = await given({ auth: { introspection: { url, clientId: "c", clientSecretRef: ref("word") } } });
  assert.equal(await call(gated, "read", { bearer: "opaque" }), "allowed");
  assert.equal(await call(gated, "read", { bearer: "other" }), 401);
});

test("jwksCacheSeconds and pdp.cacheSeconds bound how long an answer holds", async () => {
  let open = true;
  const otherKeys = { keys: [{ ...JWKS.keys[0], kid: "another" }] };
  const server = await jsonServer(({ body }) => (body ? { allow: open } : open ? JWKS : otherKeys));
  const byKeys = await given({ auth: { jwks: { uri: server.url }, jwksCacheSeconds: 2 } });
  const byPdp = await given({ policy: { pdp: { url: server.url, cacheSeconds: 3 } } });
  for (const url of [byKeys, byPdp]) assert.equal(await call(url, "read"), "allowed");
  open = false;
  assert.equal(await call(byPdp, "read"), "allowed");
  await eventually(async () =>
    assert.deepEqual([await call(byKeys, "read"), await call(byPdp, "read")], [401, "denied"]),
  );
});

test("scopesSupported, denial.explain and extraMethods", async () => {
  const rules = [deny(["read"], { name: "no-reading" })];
  const fields = { scopesSupported: ["mcp"], denial: { explain: true }, extraMethods: ["vendor/ping"] };
  for (const set of [true, false]) {
    const url = await given({ route: set ? fields : {}, policy: { rules } });
    assert.equal((await request(url, { method: "POST" })).headers["www-authenticate"].includes('scope="mcp"'), set);
    assert.equal((await send(url, "tools/call", { name: "read" })).text.includes("no-reading"), set);
    const before = backend.seen.length;
    await send(url, "vendor/ping");
    assert.equal(backend.seen.length > before, set);
  }
});
