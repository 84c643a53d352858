// Resident memory under constant calls and lists from 1,000 callers, while the policy changes every two seconds.
import assert from "node:assert/strict";
import { metric } from "../lib/http.mjs";
import { denials, load, script, withSession } from "./lib/load.mjs";
import { startBackend, startGateway } from "./lib/subjects.mjs";
import { POLICIES, callerToken, range } from "./lib/workload.mjs";

const minutes = Number(process.argv[2] ?? 10);
const gateway = await startGateway(await startBackend(), { audit: "/dev/null" });
const scripts = [];
for (const path of ["call", "list", "sse"]) {
  const callers = [];
  for (const number of range(1000)) callers.push(await withSession(gateway, path, await callerToken(number)));
  scripts.push(script(path, callers));
}

let turn = 0;
setInterval(() => gateway.apply([POLICIES.glob, POLICIES.cel, POLICIES.cedar][++turn % 3]), 2000);
let requests = 0;
for (const minute of range(minutes)) {
  const samples = [];
  for (const step of range(12)) {
    requests += (await load(gateway, scripts[step % 3], 5)).requests;
    samples.push(gateway.kibibytes() / 1024);
  }
  console.log(`Minute ${minute + 1}: ${Math.min(...samples).toFixed(1)} to ${Math.max(...samples).toFixed(1)} MiB`);
}
assert.equal(await denials(gateway), 0);
console.log(`${requests} requests and ${await metric(gateway.admin, "mcpgate_config_updates_total")} reloads; none failed`);
process.exit();
