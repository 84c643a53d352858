// Short ways to write objects, and an issuer to sign callers' tokens. Objects are named "namespace/name".
import { SignJWT, exportJWK, generateKeyPair } from "jose";
import { NODE_IP } from "./processes.mjs";

export const SYSTEM = "mcpgate-system";
export const ISSUER = "https://id.example.com";
export const AUDIENCE = "https://mcp.example.com";

const { publicKey, privateKey } = await generateKeyPair("RS256");
export const JWKS = { keys: [{ ...(await exportJWK(publicKey)), kid: "e2e" }] };

export function token(claims = {}) {
  const exp = Math.floor(Date.now() / 1000) + 3600;
  const jwt = new SignJWT({ iss: ISSUER, aud: AUDIENCE, sub: "ada", exp, ...claims });
  return jwt.setProtectedHeader({ alg: "RS256", kid: "e2e" }).sign(privateKey);
}

export function object(apiVersion, kind, id, fields = {}, labels = undefined) {
  const [namespace, name] = id.split("/");
  return { apiVersion, kind, metadata: { namespace, name, labels }, ...fields };
}

const ours = (kind, id, spec) => object("mcpgate.dev/v1alpha1", kind, id, { spec });

export const namespace = (name) => ({ apiVersion: "v1", kind: "Namespace", metadata: { name } });
export const secret = (id, stringData) => object("v1", "Secret", id, { stringData });
export const service = (id, spec) => object("v1", "Service", id, { spec });
export const serviceAccount = (id) => object("v1", "ServiceAccount", id);

export const auth = (id, spec) =>
  ours("McpJwtAuth", id, { issuer: ISSUER, audiences: [AUDIENCE], jwks: { inline: JSON.stringify(JWKS) }, ...spec });

/** The issuer that routes use unless they name another. */
export const corp = auth(`${SYSTEM}/corp`, { allowedNamespaces: ["*"] });

/** A route with one backend: by default the Service `backend` of its namespace. */
export function route(id, spec = {}, backend = {}) {
  const address = backend.url ? {} : { service: { name: "backend", port: 80, path: "/mcp" } };
  const backends = [{ name: "main", ...address, ...backend }];
  return ours("McpRoute", id, { authRefs: [{ namespace: SYSTEM, name: "corp" }], backends, ...spec });
}

/** A policy. By default it targets the route of its own name. */
export const policy = (id, spec) => ours("McpAuthPolicy", id, { targetRefs: [{ name: id.split("/")[1] }], ...spec });

export const allow = (tools, more) => ({ effect: "allow", subjects: ["*"], tools, ...more });
export const deny = (tools, more) => ({ ...allow(tools, more), effect: "deny" });
export const allowAll = (id) => policy(id, { rules: [allow(["*"])] });

/** A Service without a selector and its endpoint: by default a server that the test runs on the node. */
export function endpoint(id, port, address = NODE_IP) {
  const slice = { addressType: "IPv4", ports: [{ name: "mcp", port }], endpoints: [{ addresses: [address] }] };
  return [
    service(id, { ports: [{ name: "mcp", port: 80 }] }),
    object("discovery.k8s.io/v1", "EndpointSlice", id, slice, { "kubernetes.io/service-name": id.split("/")[1] }),
  ];
}
