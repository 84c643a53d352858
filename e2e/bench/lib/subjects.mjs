// The backend and the three proxies. A proxy runs on core 0; everything else inherits core 1.
import assert from "node:assert/strict";
import { chmodSync, readFileSync, readdirSync, renameSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { request } from "../../lib/http.mjs";
import { logIn, startLoginProvider } from "../../lib/login.mjs";
import { MCPGATE, freePort, run, start, tempDir, tempFile } from "../../lib/processes.mjs";
import { AUDIENCE, ISSUER, JWKS, SYSTEM, auth, corp, policy, route } from "../../lib/resources.mjs";
import { eventually } from "../../lib/wait.mjs";
import { signIn } from "../../wire/lib/provider.mjs";
import { memoryCap } from "./cap.mjs";
import { CALL_RESULT, GROUPS, POLICIES, SERVICES, listResult, range } from "./workload.mjs";

export const PATHS = ["call", "list", "sse", "long", "varied"];

async function subject(name, port, command, { cores = "0", scheme = "http" } = {}) {
  const running = start(name, "taskset", ["-c", cores, ...command]);
  const origin = `${scheme}://127.0.0.1:${port}`;
  await eventually(async () => {
    const status = await request(origin, { rejectUnauthorized: false }).then(({ status }) => status, String);
    assert.ok(status < 500, running.log());
  });
  const proc = (file) => readFileSync(`/proc/${running.pid}/${file}`, "utf8");
  return {
    ...running,
    origin,
    /** Of all its threads, in user and kernel mode. */
    cpuMicroseconds: () => readdirSync(`/proc/${running.pid}/task`).reduce((sum, task) => sum + parseInt(proc(`task/${task}/schedstat`)) / 1000, 0),
    kibibytes: (field = "VmRSS") => Number(new RegExp(`${field}:\\s*(\\d+)`).exec(proc("status"))[1]),
  };
}

function nginx(name, port, http, options) {
  const folder = tempDir();
  const temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"].map((use) => `${use}_temp_path ${folder};`).join(" ");
  const config = `daemon off; master_process off; user root; pid ${folder}/pid; error_log stderr; events { worker_connections 4096; }
    http { access_log off; keepalive_requests 100000000; ${temporary} ${http} }`;
  return subject(name, port, ["nginx", "-e", "stderr", "-c", tempFile(config)], options);
}

export async function startBackend() {
  const [port, root] = [freePort(), tempDir()];
  const files = { list: listResult(200), long: listResult(2000), sse: `event: message\ndata: ${listResult(200)}\n\n` };
  for (const edition of range(256)) files[edition.toString(16).padStart(2, "0")] = listResult(200, edition + 1);
  for (const [name, content] of Object.entries(files)) writeFileSync(join(root, name), content);
  chmodSync(root, 0o755);
  const http = `open_file_cache max=300; sendfile on; tcp_nopush on; etag off; default_type application/json;
    map $request_id $edition { ~^(..) $1; }
    server {
      listen 127.0.0.1:${port}; root ${root}; error_page 405 =200 $uri; add_header mcp-session-id 0f8fad5b-d9cb-469f-a165-70867728950e;
      location /call { return 200 '${CALL_RESULT}'; }
      location /varied { rewrite ^ /$edition; }
      location /sse { default_type text/event-stream; }
    }`;
  return { ...(await nginx("backend", port, http, { cores: "1" })), port, listBytes: files.list.length };
}

export async function newCertificate() {
  const [cert, key] = [tempFile(""), tempFile("")];
  const curve = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256"];
  await run("openssl", ["req", "-x509", ...curve, "-nodes", "-subj", "/CN=bench", "-keyout", key, "-out", cert]);
  return { cert, key };
}

export function startNginx(backend, tls) {
  const port = freePort();
  const listen = tls ? `ssl; ssl_protocols TLSv1.3; ssl_certificate ${tls.cert}; ssl_certificate_key ${tls.key}` : "";
  // Buffers that hold a whole list, so that nginx writes none to disk.
  const http = `upstream backend { server 127.0.0.1:${backend.port}; keepalive 64; keepalive_requests 100000000; }
    server {
      listen 127.0.0.1:${port} ${listen};
      location / {
        proxy_pass http://backend; proxy_http_version 1.1; proxy_set_header connection "";
        proxy_buffer_size 128k; proxy_buffers 16 128k; proxy_max_temp_file_size 0;
      }
    }`;
  return nginx("nginx", port, http, { scheme: tls ? "https" : "http" });
}

export function startEnvoy(backend) {
  const port = freePort();
  const address = (port_value) => ({ socket_address: { address: "127.0.0.1", port_value } });
  const typed = (type, config) => ({ "@type": `type.googleapis.com/envoy.extensions.filters.${type}`, ...config });
  const filter = (name, type, config) => ({ name: `envoy.filters.http.${name}`, typed_config: typed(`http.${name}.v3.${type}`, config) });
  const metadata = (name, keys, value) => ({ metadata: { filter: `envoy.filters.http.${name}`, path: keys.map((key) => ({ key })), value } });
  const grant = (n) => ({
    permissions: [metadata("mcp", ["params", "name"], { string_match: { prefix: `svc${n}_` } })],
    principals: [metadata("jwt_authn", ["claims", "groups"], { list_match: { one_of: { string_match: { exact: `team${n}` } } } })],
  });
  const lists = { permissions: [metadata("mcp", ["method"], { string_match: { exact: "tools/list" } })], principals: [{ any: true }] };
  const keys = { local_jwks: { inline_string: JSON.stringify(JWKS) }, jwt_cache_config: {} };
  const manager = typed("network.http_connection_manager.v3.HttpConnectionManager", {
    stat_prefix: "bench",
    route_config: { virtual_hosts: [{ name: "all", domains: ["*"], routes: [{ match: { prefix: "/" }, route: { cluster: "backend" } }] }] },
    http_filters: [
      filter("jwt_authn", "JwtAuthentication", {
        providers: { corp: { issuer: ISSUER, audiences: [AUDIENCE], payload_in_metadata: "claims", ...keys } },
        rules: [{ match: { prefix: "/" }, requires: { provider_name: "corp" } }],
      }),
      filter("mcp", "Mcp"),
      filter("rbac", "RBAC", { rules: { policies: { lists, ...Object.fromEntries(SERVICES.map((n) => [`rule${n}`, grant(n)])) } } }),
      filter("router", "Router"),
    ],
  });
  const endpoints = [{ lb_endpoints: [{ endpoint: { address: address(backend.port) } }] }];
  const static_resources = {
    listeners: [{ address: address(port), filter_chains: [{ filters: [{ name: "manager", typed_config: manager }] }] }],
    clusters: [{ name: "backend", load_assignment: { cluster_name: "backend", endpoints } }],
  };
  const flags = ["--concurrency", "1", "--disable-hot-restart", "--config-yaml", JSON.stringify({ static_resources })];
  return subject("envoy", port, [join(process.env.CACHE, "envoy/bin/envoy"), ...flags]);
}

/** With `login`, the routes also have an issuer with a login, and `issuedToken` is a token of the gateway's own for `/call`. */
export async function startGateway(backend, { binary = MCPGATE, policies = POLICIES.glob, audit = "off", tls, workers = 1, paths = PATHS, routes = [], login = false, memoryCap: capBytes } = {}) {
  const [port, admin, file] = [freePort(), `127.0.0.1:${freePort()}`, join(tempDir(), "resources.yaml")];
  const publicUrl = `http://127.0.0.1:${port}`;
  const issuers = [corp];
  if (login) issuers.push(auth(`${SYSTEM}/login`, await startLoginProvider(`${publicUrl}/.well-known/mcpgate/callback/${SYSTEM}/login`, GROUPS)));
  const authRefs = issuers.map(({ metadata: { namespace, name } }) => ({ namespace, name }));
  function apply(specs) {
    const ownRoutes = paths.map((path) => route(`team/${path}`, { path: `/${path}`, authRefs }, { url: `http://127.0.0.1:${backend.port}/${path}` }));
    const objects = [...issuers, ...ownRoutes, ...routes, ...specs.map((spec, index) => policy(`team/p${index}`, { targetRefs: undefined, ...spec }))];
    renameSync(tempFile(objects.map((object) => JSON.stringify(object)).join("\n---\n")), file);
  }
  apply(policies);
  const addresses = ["--listen", `127.0.0.1:${port}`, "--admin-listen", admin, ...(login ? ["--public-url", publicUrl] : [])];
  const flags = ["--workers", workers, "--audit-log", audit, ...(tls ? ["--tls-cert", tls.cert, "--tls-key", tls.key] : [])];
  const options = { cores: workers > 1 ? "0,1" : "0", scheme: tls ? "https" : "http" };
  const cap = capBytes && memoryCap(capBytes);
  const running = await subject("mcpgate", port, [...(cap?.command ?? []), binary, "serve", "-f", file, ...addresses, ...flags], options);
  const stop = (...how) => running.stop(...how).finally(cap?.remove);
  const issuedToken = login ? (await logIn(`${publicUrl}/call`, (url) => signIn(url, "user0@example.com"))).tokens.access_token : undefined;
  return { ...running, stop, admin: `http://${admin}`, apply, issuedToken };
}
