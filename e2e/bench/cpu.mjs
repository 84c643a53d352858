// CPU time for each request. The cases take turns in every round, and a ratio is the median of the rounds' ratios.
import assert from "node:assert/strict";
import { cpus } from "node:os";
import { metric } from "../lib/http.mjs";
import { run, tempFile } from "../lib/processes.mjs";
import { denials, load, prove, script, withSession } from "./lib/load.mjs";
import { newCertificate, startBackend, startEnvoy, startGateway, startNginx } from "./lib/subjects.mjs";
import { POLICIES, callerToken, range } from "./lib/workload.mjs";

const { ROUNDS = 7, SECONDS_EACH = 2, BASELINE } = process.env;
const [backend, token, tls, auditLog] = [await startBackend(), await callerToken(), await newCertificate(), tempFile("")];

const gateway = (options) => ({ start: () => startGateway(backend, options), checks: true, filters: true });
const SUBJECTS = {
  nginx: { start: () => startNginx(backend), checks: false, filters: false },
  nginxTls: { start: () => startNginx(backend, tls), checks: false, filters: false },
  envoy: { start: () => startEnvoy(backend), checks: true, filters: false },
  audit: gateway({ audit: auditLog }),
  tls: gateway({ tls }),
  two: gateway({ workers: 2 }),
  crowd: gateway(),
  baseline: gateway({ binary: BASELINE }),
  login: gateway({ login: true }),
  ...Object.fromEntries(Object.entries(POLICIES).map(([name, policies]) => [name, gateway({ policies })])),
};

// A case's name, subject and path, and the cases that it is compared with, each with its target if it has one.
const CASES = [
  ["nginx call", "nginx", "call"],
  ["Envoy call", "envoy", "call", { "nginx call": null }],
  ["baseline call", "baseline", "call"],
  ["call", "glob", "call", { "nginx call": 2, "Envoy call": 0.33, "baseline call": null }],
  ["call, CEL", "cel", "call", { call: 1.25 }],
  ["call, Cedar", "cedar", "call", { call: 2 }],
  ["call, audit log on", "audit", "call", { call: 1.2 }],
  ["call, 10,000 rules", "many", "call", { call: 1.25 }],
  ["call, 10,000 tokens", "crowd", "call", { call: 1.25 }],
  ["call, a new token", "crowd", "call", { call: null }],
  ["call, the gateway's own token", "login", "call", { call: 1.1 }],
  ["call, CEL on arguments", "celArguments", "call", { call: null }],
  ["call, Cedar on arguments", "cedarArguments", "call", { call: null }],
  ["call, two workers", "two", "call", { call: null }],
  ["nginx call, TLS", "nginxTls", "call"],
  ["call, TLS", "tls", "call", { "nginx call, TLS": null }],
  ["nginx list", "nginx", "list"],
  ["Envoy list", "envoy", "list", { "nginx list": null }],
  ["baseline list", "baseline", "list"],
  ["list", "glob", "list", { "nginx list": 3, "baseline list": null }],
  ["list as SSE", "glob", "sse", { "nginx list": 3 }],
  ["list, different each time", "glob", "varied", { "nginx list": null }],
  ["list, CEL", "cel", "list", { list: 1.25 }],
  ["list, Cedar", "cedar", "list", { list: 2 }],
  ["list, 10,000 rules", "many", "list", { list: 1.25 }],
  ["list, ten times as long", "glob", "long", { list: 11 }],
].filter(([name, subject]) => (BASELINE || subject !== "baseline") && new RegExp(process.argv[2] ?? "").test(name));

const running = {};
for (const name of new Set(CASES.map(([, subject]) => subject))) {
  running[name] = await SUBJECTS[name].start();
  await prove(running[name], SUBJECTS[name], token);
}
console.log(`${cpus()[0].model}, ${cpus().length} cores; a list of ${backend.listBytes} bytes; every subject has proved itself.\n`);

const tokens = [];
if (running.crowd) for (const number of range(10_000)) tokens.push(await callerToken(number));

/** Returns a function that measures the case once. */
async function prepare(name, subject, path) {
  if (name.includes("new token")) {
    const firstSight = script(path, tokens.map((token) => ({ token })), { once: true });
    return async () => {
      const fresh = await startGateway(backend);
      const measured = await load(fresh, firstSight, SECONDS_EACH);
      assert.equal(await denials(fresh), 0);
      await fresh.stop();
      return measured;
    };
  }
  const callers = [];
  for (const each of name.includes("tokens") ? tokens : [subject.issuedToken ?? token]) callers.push(await withSession(subject, path, each));
  const steady = script(path, callers);
  await load(subject, steady, 1);
  return () => load(subject, steady, SECONDS_EACH);
}

const [measures, costs] = [{}, {}];
for (const [name, subject, path] of CASES) [measures[name], costs[name]] = [await prepare(name, running[subject], path), []];
for (let round = 0; round < ROUNDS; round += 1) {
  for (const [name] of round % 2 ? CASES.toReversed() : CASES) costs[name].push((await measures[name]()).cost);
}
for (const subject of Object.values(running)) assert.ok((await denials(subject)) <= 1, "a measured call was denied");

const median = (values) => values.toSorted((a, b) => a - b)[values.length >> 1];
console.log("| Case | CPU µs | Ratio (lowest to highest) | Target |\n|---|--:|---|---|");
for (const [name, , , others = {}] of CASES) {
  const compared = Object.entries(others).filter(([other]) => costs[other]).map(([other, target]) => {
    const ratios = costs[name].map((cost, round) => cost / costs[other][round]);
    const [middle, low, high] = [median(ratios), Math.min(...ratios), Math.max(...ratios)].map((ratio) => ratio.toFixed(2));
    return [`${middle} × ${other} (${low} to ${high})`, target ? `${target}: ${middle <= target ? "met" : "MISSED"}` : ""];
  });
  const column = (index) => compared.map((cells) => cells[index]).filter(Boolean).join("; ");
  console.log(`| ${name} | ${median(costs[name]).toFixed(1)} | ${column(0)} | ${column(1)} |`);
}

if (running.audit) {
  const decisions = await metric(running.audit.admin, "mcpgate_decisions_total");
  await running.audit.stop();
  assert.equal(parseInt(await run("wc", ["-l", auditLog])), decisions);
  console.log(`\nThe audit log holds all ${decisions} decisions.`);
}
process.exit();
