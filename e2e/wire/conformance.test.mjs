import assert from "node:assert/strict";
import { readFileSync, readdirSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { restartable } from "../lib/mcp.mjs";
import { run, start, tempDir } from "../lib/processes.mjs";
import { allow, policy } from "../lib/resources.mjs";
import { routeTo, startGateways } from "./lib/gateways.mjs";

/** Every check of every server scenario, as "scenario/check: status". */
async function checks(url) {
  const folder = tempDir();
  await run("conformance", ["server", "--url", url, "--suite", "all", "--output-dir", folder]);
  return readdirSync(folder).sort().flatMap((name) => {
    const results = JSON.parse(readFileSync(join(folder, name, "checks.json"))).filter(({ status }) => status !== "INFO");
    return results.map(({ id, status }) => `${name.replace(/-\d{4}-\d\d-\d\dT.*/, "")}/${id}: ${status}`);
  });
}

test("every server scenario of the conformance suite passes, directly and through two replicas", async (t) => {
  const fixture = await restartable((port) => start("fixture", process.execPath, [join(import.meta.dirname, "servers/conformance.mjs"), port]));
  // The suite cannot send a token.
  const resources = (origin) => [
    routeTo({ fixture }, { authRefs: undefined, allowUnauthenticated: true, allowedOrigins: [origin] }),
    policy("team/main", { rules: [allow(["*"], { prompts: ["*"], resources: ["*"] })] }),
  ];
  const gateways = await startGateways(resources, ["--allow-unauthenticated"]);

  const direct = await checks(fixture.url);
  const scenarios = new Set(direct.map((check) => check.split("/")[0]));
  assert.equal(scenarios.size, (await run("conformance", ["list", "--server"])).match(/^ +- /gm).length);
  assert.deepEqual(direct.filter((check) => !check.endsWith("SUCCESS")), []);
  assert.deepEqual(await checks(gateways.url), direct);
  t.diagnostic(`${scenarios.size} scenarios, ${direct.length} checks`);
});
