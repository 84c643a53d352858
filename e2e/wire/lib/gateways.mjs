// Two replicas of `mcpgate serve`, behind a balancer that gives them requests in turn.
import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { renameSync } from "node:fs";
import http from "node:http";
import { join } from "node:path";
import { pipeline } from "node:stream";
import { listen, request } from "../../lib/http.mjs";
import { MCPGATE, freePort, start, tempDir, tempFile } from "../../lib/processes.mjs";
import { route } from "../../lib/resources.mjs";
import { eventually } from "../../lib/wait.mjs";

/** The route `/mcp`, whose backends are given as `{name: server}` or `{name: {url, …fields}}`. */
export function routeTo(servers, spec) {
  const backends = Object.entries(servers).map(([name, { url, credentials }]) => ({ name, url, credentials }));
  return route("team/main", { path: "/mcp", backends, ...spec });
}

/** `resources` is given the public origin. With `tls`, a key and a certificate for localhost, the balancer serves https there. */
export async function startGateways(resources, flags = [], tls = undefined) {
  const ports = [freePort(), freePort()];
  let turn = 0;
  const balancer = await listen((incoming, outgoing) => {
    const { method, url: path, headers } = incoming;
    const onward = http.request({ host: "127.0.0.1", port: ports[turn++ % 2], method, path, headers, agent: false }, (answer) => {
      outgoing.writeHead(answer.statusCode, answer.headers).flushHeaders();
      pipeline(answer, outgoing, () => {});
    });
    outgoing.on("close", () => onward.destroy());
    pipeline(incoming, onward.on("error", () => outgoing.destroy()), () => {});
  }, tls);
  const origin = tls ? `https://localhost:${balancer.port}` : balancer.url;

  const [file, key] = [join(tempDir(), "resources.yaml"), tempFile(randomBytes(32).toString("hex"))];
  function apply(objects) {
    renameSync(tempFile(objects.map((object) => JSON.stringify(object)).join("\n---\n")), file);
  }
  apply(resources(origin));
  const replicas = [];
  for (const port of ports) {
    const admin = `127.0.0.1:${freePort()}`;
    const addresses = ["--listen", `127.0.0.1:${port}`, "--admin-listen", admin, "--public-url", origin];
    const gateway = start("gateway", MCPGATE, ["serve", "-f", file, "--session-key-file", key, ...addresses, ...flags]);
    replicas.push(gateway);
    await eventually(async () => {
      const status = await request(`http://${admin}/readyz`).then(({ status }) => status, String);
      assert.equal(status, 200, gateway.log());
    });
  }
  return { origin, url: `${origin}/mcp`, apply, log: () => replicas.map(({ log }) => log()).join("") };
}
