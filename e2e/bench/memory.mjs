// Resident memory: idle, with 10,000 idle streams, and while 1 GiB streams through.
import assert from "node:assert/strict";
import { once } from "node:events";
import http from "node:http";
import { Readable } from "node:stream";
import { listen, metric } from "../lib/http.mjs";
import { run } from "../lib/processes.mjs";
import { sleep } from "../lib/wait.mjs";
import { headersOf, withSession } from "./lib/load.mjs";
import { startGateway } from "./lib/subjects.mjs";
import { ALLOWED, CALL_RESULT, callOf, callerToken, range } from "./lib/workload.mjs";

// A stream takes two of the gateway's file descriptors.
const STREAMS = Math.min(10_000, Math.floor(Number(await run("sh", ["-c", "ulimit -n"])) / 200 - 1) * 100);
const mebibytes = (kibibytes) => `${(kibibytes / 1024).toFixed(1)} MiB`;

function* hugeResult(sse) {
  const mebibyte = Buffer.alloc(1 << 20, "x");
  yield `${sse ? "data: " : ""}{"jsonrpc":"2.0","id":1,"result":{"content":[{"type":"text","text":"`;
  for (let count = 0; count < 1024; count += 1) yield mebibyte;
  yield `"}]}}\n\n`;
}

const backend = await listen((incoming, outgoing) => {
  const { huge } = incoming.resume().headers;
  const sse = incoming.method === "GET" || huge === "SSE";
  outgoing.writeHead(200, { "content-type": sse ? "text/event-stream" : "application/json", "mcp-session-id": "one" });
  if (huge) Readable.from(hugeResult(sse)).pipe(outgoing);
  else if (sse) outgoing.write(": open\n\n");
  else outgoing.end(CALL_RESULT);
});

async function warmGateway() {
  const gateway = await startGateway(backend, { paths: ["call"] });
  const headers = headersOf(await withSession(gateway, "call", await callerToken()));
  async function open(method, more, body) {
    const [answer] = await once(http.request(`${gateway.origin}/call`, { method, headers: { ...headers, ...more } }).end(body), "response");
    assert.equal(answer.statusCode, 200);
    return answer;
  }
  await sleep(2000);
  return { gateway, open, idle: gateway.kibibytes() };
}

for (const framing of ["JSON", "SSE"]) {
  const { gateway, open, idle } = await warmGateway();
  let bytes = 0;
  for await (const chunk of await open("POST", { huge: framing }, callOf(ALLOWED))) bytes += chunk.length;
  assert.ok(bytes > 2 ** 30);
  console.log(`A 1 GiB result as ${framing}: the peak is ${mebibytes(gateway.kibibytes("VmHWM") - idle)} above idle`);
  await gateway.stop();
}

const { gateway, open, idle } = await warmGateway();
console.log(`Idle: ${mebibytes(idle)}, of which ${mebibytes(gateway.kibibytes("RssFile"))} is the program's file`);
for (let opened = 0; opened < STREAMS; opened += 100) {
  for (const stream of await Promise.all(range(100).map(() => open("GET")))) stream.resume();
}
await sleep(30_000);
assert.equal(await metric(gateway.admin, "mcpgate_open_streams"), STREAMS);
console.log(`${STREAMS} idle streams: ${((gateway.kibibytes() - idle) / STREAMS).toFixed(1)} KiB each`);
process.exit();
