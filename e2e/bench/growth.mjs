// Inputs that are within the stated limits and as large as they can be, with the gateway under a memory cap.
import assert from "node:assert/strict";
import { once } from "node:events";
import { listen, request } from "../lib/http.mjs";
import { route, token } from "../lib/resources.mjs";
import { sleep } from "../lib/wait.mjs";
import { headersOf } from "./lib/load.mjs";
import { startGateway } from "./lib/subjects.mjs";
import { CALL_RESULT, LIST, callOf, listResult, range } from "./lib/workload.mjs";

const MIB = 1 << 20;
const CAP = 512 * MIB;
const rule = (fields) => ({ effect: "allow", subjects: ["*"], tools: ["*"], ...fields });
const OPEN = [{ rules: [rule({ resources: ["*"] })] }];
const ON_ARGUMENTS = {
  CEL: [{ rules: [rule(), rule({ effect: "deny", when: "mcp.tool.arguments.?force.orValue(false) == true" })] }],
  Cedar: [{ cedar: { policies: ["permit(principal, action, resource);", "forbid(principal, action, resource) when { context has arg_force && context.arg_force };"] } }],
};

const backend = await listen(async (incoming, outgoing) => {
  await once(incoming.resume(), "end");
  await sleep(Number(incoming.headers["x-delay"] ?? 0));
  outgoing.writeHead(200, { "content-type": "application/json" }).end(incoming.url === "/list" ? listResult(200) : CALL_RESULT);
});
const url = `${backend.url}/list`;
const merged = route("team/merged", { path: "/merged", backends: range(16).map((n) => ({ name: `b${n}`, url })) });

const start = (options) => startGateway(backend, { paths: ["call", "list"], policies: OPEN, memoryCap: CAP, ...options });
const message = (method, params) => Buffer.from(`{"jsonrpc":"2.0","id":1,"method":"${method}","params":${params}}`);
const withArguments = (text) => message("tools/call", `{"name":"tool","arguments":${text}}`);
const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];

async function timed(gateway, path, bearer, body, more) {
  const [headers, started] = [{ ...headersOf({ token: bearer }), ...more }, performance.now()];
  const answer = await request(`${gateway.origin}/${path}`, { method: "POST", headers, body });
  return { ...answer, ms: performance.now() - started };
}

async function oneLargeRequest(name, path, body, options) {
  const [gateway, bearer] = [await start(options), await token()];
  await timed(gateway, "call", bearer, callOf("tool"));
  const idle = gateway.kibibytes();
  const { status, text, ms } = await timed(gateway, path, bearer, body);
  const times = ((gateway.kibibytes("VmHWM") - idle) * 1024) / body.length;
  const outcome = JSON.parse(text).error?.message.replace(/ \(decision.*/, "") ?? "it ran";
  console.log(`${name}: ${times.toFixed(1)} times the body; HTTP ${status} in ${ms.toFixed(0)} ms: ${outcome.slice(0, 120)}`);
  await gateway.stop();
}

const keys = withArguments(`{${range(1_800_000).map((n) => `"${n.toString(36)}":0`)}}`);
await oneLargeRequest("1.8 million argument keys, no rule on them", "call", keys);
for (const [language, policies] of Object.entries(ON_ARGUMENTS)) {
  await oneLargeRequest(`1.8 million argument keys, ${language}`, "call", keys, { policies });
  await oneLargeRequest(`8 million values in the argument, ${language}`, "call", withArguments(`{"force":[${"0,".repeat(8e6)}0]}`), { policies });
}
const subscriptions = `{"notifications":{"resourceSubscriptions":[${'"",'.repeat(5e6)}""]}}`;
await oneLargeRequest("5 million subscriptions", "call", message("subscriptions/listen", subscriptions));
await oneLargeRequest("A 15 MiB list request, 16 backends", "merged", message("tools/list", `{"x":"${"x".repeat(15 * MIB)}"}`), { routes: [merged] });

for (const callers of [1, 100]) {
  const [gateway, body] = [await start(), withArguments(`{"text":"${"x".repeat(15 * MIB)}"}`)];
  const bearers = await Promise.all(range(callers).map((n) => token({ sub: `user${n}` })));
  let large;
  Promise.all(range(100).map((n) => timed(gateway, "call", bearers[n % callers], body, { "x-delay": 100 }))).then((all) => (large = all));
  const small = [];
  while (!large) small.push(await timed(gateway, "call", bearers[0], callOf("tool")));
  assert.ok(small.every(({ status }) => status === 200) && large.every(({ status }) => [200, 503].includes(status)));
  const [ran, peak] = [large.filter(({ status }) => status === 200).length, gateway.kibibytes("VmHWM") / 1024];
  const meanwhile = `${small.length} small calls ran meanwhile, in ${median(small.map(({ ms }) => ms)).toFixed(1)} ms at the median`;
  console.log(`100 calls of 15 MiB from ${callers} callers: a peak of ${peak.toFixed(0)} MiB; ${ran} ran; ${meanwhile}`);
  await gateway.stop();
}

/** The time of a caller's first list. Each caller is new, so no decision is cached. */
async function firstList(count) {
  const groups = range(count).map((n) => `g${n}`);
  const rules = groups.map((group) => rule({ subjects: [`group:${group}`], tools: [`${group}_*`] }));
  const gateway = await start({ policies: range(count / 200).map((n) => ({ rules: rules.slice(200 * n, 200 * n + 200) })) });
  const times = [];
  for (const n of range(9)) {
    const { status, ms } = await timed(gateway, "list", await token({ sub: `user${n}`, groups }), LIST);
    assert.equal(status, 200);
    times.push(ms);
  }
  await gateway.stop();
  return median(times);
}
const [few, many] = [await firstList(200), await firstList(2000)];
console.log(`A list for a caller in 200 and in 2,000 groups: ${few.toFixed(1)} and ${many.toFixed(1)} ms, ${(many / few).toFixed(1)} times`);

{
  const gateway = await start({ policies: [{ rules: [rule({ subjects: range(100_000).map((n) => `group:${n.toString(36)}`) })] }] });
  const groups = [...range(899).map((n) => `other-${n}`), (99_999).toString(36)];
  const { text, ms } = await timed(gateway, "call", await token({ groups }), callOf("tool"));
  console.log(`100,000 subjects and a caller in 900 groups: ${text === CALL_RESULT ? "allowed" : text} in ${ms.toFixed(1)} ms`);
  await gateway.stop();
}

async function startTime(spec) {
  const routes = range(10_000).map((n) => route(`team/r${n}`, { hostnames: [`h${n}.example.com`], ...spec(n) }, { url }));
  const started = performance.now();
  const gateway = await start({ routes });
  const ms = performance.now() - started;
  await gateway.stop();
  return ms;
}
const [apart, shared] = [await startTime((n) => ({ path: `/r${n}` })), await startTime(() => ({ path: "/mcp" }))];
console.log(`Starting with 10,000 routes on one path: ${(shared / apart).toFixed(2)} times as long as on a path each (${apart.toFixed(0)} ms)`);
process.exit();
