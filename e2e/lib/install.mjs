// mcpgate as plain processes beside the control plane.
import assert from "node:assert/strict";
import { once } from "node:events";
import { connect } from "node:tls";
import { request } from "./http.mjs";
import { apply, get, kubectl, serviceAccountToken } from "./kube.mjs";
import { MCPGATE, freePort, run, start, tempFile } from "./processes.mjs";
import { AUDIENCE, SYSTEM, namespace, object, serviceAccount } from "./resources.mjs";
import { eventually } from "./wait.mjs";

export const STREAM_AUDIENCE = "mcpgate.dev/config-stream";
export const gatewayToken = () => serviceAccountToken(SYSTEM, "mcpgate-gateway", STREAM_AUDIENCE);

export const authority = () =>
  eventually(async () => (await get(object("v1", "ConfigMap", `${SYSTEM}/mcpgate-ca`))).data["ca.crt"]);

export const ready = ({ admin }) =>
  eventually(async () => assert.equal((await request(`${admin}/readyz`)).status, 200));

/** What the chart would create. The CRDs go in by client-side apply, which limits their size. */
export async function prepare(...namespaces) {
  await run("kubectl", ["apply", "-f", "-"], { input: await run(MCPGATE, ["crds"]) });
  // kubectl gives up at once on a CRD that has no conditions yet.
  await eventually(() => kubectl("wait", "--for=condition=Established", "crd", "--all"));
  await apply(...[SYSTEM, ...namespaces].map(namespace), serviceAccount(`${SYSTEM}/mcpgate-gateway`));
}

function startHalf(program, half, address, flags, env) {
  const admin = `127.0.0.1:${freePort()}`;
  const args = [half, `--listen=${address}`, `--admin-listen=${admin}`, `--public-url=${AUDIENCE}`, ...flags];
  return { ...start(half, program, args, env), address, url: `http://${address}`, admin: `http://${admin}` };
}

export const startOperator = ({ address = `127.0.0.1:${freePort()}`, flags = [], env, program = MCPGATE } = {}) =>
  startHalf(program, "operator", address, flags, env);

export async function startGateway(operators, { name = "gateway", bearer, ca, flags = [], program = MCPGATE } = {}) {
  const gateway = startHalf(program, "gateway", `127.0.0.1:${freePort()}`, [
    ...operators.map(({ address }) => `--operator=${address}`),
    `--operator-ca=${tempFile(ca ?? (await authority()))}`,
    `--token-file=${tempFile(bearer ?? (await gatewayToken()))}`,
    `--name=${name}`,
    ...flags,
  ]);
  await eventually(() => request(`${gateway.admin}/healthz`));
  return gateway;
}

/** One operator and two gateways, ready. */
export async function install({ namespaces = [], operatorFlags, gatewayFlags } = {}) {
  await prepare(...namespaces);
  const operator = startOperator({ flags: operatorFlags });
  const gateways = await Promise.all(
    ["one", "two"].map((name) => startGateway([operator], { name, flags: gatewayFlags })),
  );
  await Promise.all(gateways.map(ready));
  return { operator, gateways };
}

/** Opens a config stream as a gateway would. Each line that arrives goes to `answer`, which returns the reply. */
export async function openStream(address, hello, answer) {
  const [host, port] = address.split(":");
  const socket = connect({ host, port, ca: await authority(), servername: "mcpgate-operator" }).setEncoding("utf8");
  await once(socket, "secureConnect");
  const write = (message) => socket.write(`${JSON.stringify(message)}\n`);
  let pending = "";
  socket.setNoDelay().on("data", (chunk) => {
    pending += chunk;
    if (!chunk.endsWith("\n")) return;
    const reply = answer(pending.trimEnd());
    pending = "";
    if (reply) write(reply);
  });
  // An operator that refuses may close with bytes unread, which resets the connection.
  socket.on("error", () => {});
  write({ protocol: 1, name: "simulated", serving: false, ...hello });
  return socket;
}

/** All that the operator sends to a client that answers nothing. */
export async function refusal(address, hello) {
  const messages = [];
  const socket = await openStream(address, hello, (line) => void messages.push(JSON.parse(line)));
  await eventually(() => assert.ok(socket.closed || messages.length > 0));
  socket.destroy();
  return messages;
}
