// HTTP without fetch's limits: any Host header, a new connection for each request, and client certificates.
import { once } from "node:events";
import http from "node:http";
import https from "node:https";
import { text } from "node:stream/consumers";

export function request(url, { body, ...options } = {}) {
  return new Promise((resolve, reject) => {
    const scheme = url.startsWith("https:") ? https : http;
    const sent = scheme.request(url, { agent: false, signal: AbortSignal.timeout(30_000), ...options }, (answer) =>
      text(answer).then((text) => resolve({ status: answer.statusCode, headers: answer.headers, text }), reject),
    );
    sent.on("error", reject).end(body);
  });
}

/** Starts a server on the node's address and loopback, the only ones in the cluster's network namespace. */
export async function listen(handle, tls) {
  const server = (tls ? https.createServer(tls, handle) : http.createServer(handle)).listen(0, "0.0.0.0").unref();
  await once(server, "listening");
  const { port } = server.address();
  return { port, url: `${tls ? "https" : "http"}://127.0.0.1:${port}` };
}

/** A server that answers with the JSON that `answer` returns, or 401 for none. */
export function jsonServer(answer, tls) {
  return listen(async (incoming, outgoing) => {
    const json = await answer({ path: incoming.url, headers: incoming.headers, body: await text(incoming) });
    outgoing.writeHead(json ? 200 : 401, { "content-type": "application/json" }).end(JSON.stringify(json ?? {}));
  }, tls);
}

/** The sum of a metric's samples whose lines start with `prefix`. */
export async function metric(adminUrl, prefix) {
  const lines = (await request(`${adminUrl}/metrics`)).text.split("\n").filter((line) => line.startsWith(prefix));
  return lines.reduce((sum, line) => sum + Number(line.split(" ").at(-1)), 0);
}
