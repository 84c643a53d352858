// FastMCP's own ways to reach a tool: a second address, and a version. spellings.test.mjs tries other spellings of both.
import assert from "node:assert/strict";
import { test } from "node:test";
import { send } from "../lib/mcp.mjs";
import { allow, corp, deny, policy, route } from "../lib/resources.mjs";
import { startGateways } from "./lib/gateways.mjs";
import { startFastMcpRecorder, startGoRecorder } from "./lib/servers.mjs";
import { appHash } from "./lib/spellings.mjs";

const [fastmcp, go] = await Promise.all([startFastMcpRecorder(), startGoRecorder()]);
const SECOND_ADDRESS = `__${appHash("vault", "secret")}_secret`;

const SHAPES = [
  { shape: "alone", prefix: "", backends: (fields) => [fields] },
  { shape: "with a prefix", prefix: "vault.", backends: (fields) => [{ ...fields, prefix: "vault." }] },
  { shape: "merged", prefix: "main_", backends: (fields) => [{ name: "go", url: go.url }, fields] },
  { shape: "merged without a prefix", prefix: "", backends: (fields) => [{ name: "go", url: go.url }, { ...fields, prefix: "" }] },
];

/** Calls one of FastMCP's tools at `url`. Returns what the server did, which is nothing if the gateway denied the call. */
async function actionsFor(url, name, version) {
  const { outcome } = await send(url, "tools/call", { name, arguments: {}, _meta: version && { fastmcp: { version } } });
  const actions = fastmcp.actions();
  assert.equal(outcome, actions.length > 0 ? "allowed" : "denied");
  return actions.map(({ action, value }) => value ?? action);
}

test("without the gateway, the second address and the unlisted version work", async () => {
  const { tools } = (await send(fastmcp.url, "tools/list", {})).result;
  assert.ok(!tools.some(({ name }) => name === SECOND_ADDRESS));
  assert.deepEqual(tools.filter(({ name }) => name === "report").map(({ annotations }) => annotations.readOnlyHint), [true]);
  assert.deepEqual(await actionsFor(fastmcp.url, SECOND_ADDRESS), ["secret"]);
  assert.deepEqual(await actionsFor(fastmcp.url, "report", "1"), ["write"]);
});

for (const { shape, prefix, backends } of SHAPES) {
  test(`FastMCP ${shape}`, async (t) => {
    const routeOf = (name, rules, fields) => [
      route(`team/${name}`, { path: `/${name}`, backends: backends({ name: "main", url: fastmcp.url, ...fields }) }),
      policy(`team/${name}`, { rules }),
    ];
    const resources = [
      corp,
      ...routeOf("open", [allow(["*"])]),
      ...routeOf("denying", [allow(["*"]), deny([`${prefix}secret`])]),
      ...routeOf("hiding", [allow(["*"])], { expose: { exceptTools: ["secret"] } }),
      ...routeOf("listed", [allow(["*"])], { expose: { listedOnly: true } }),
      ...routeOf("reading", [allow(["*"], { modes: ["read"] })]),
    ];
    const { origin } = await startGateways(() => resources, ["--fanout-timeout-seconds=30"]);
    const through = (path, name, version) => actionsFor(`${origin}/${path}`, prefix + name, version);

    await t.test("the second address works where the tool is allowed, and nowhere else", async () => {
      assert.deepEqual(await through("open", SECOND_ADDRESS), ["secret"]);
      assert.deepEqual(await through("denying", SECOND_ADDRESS), []);
      assert.deepEqual(await through("hiding", SECOND_ADDRESS), []);
    });

    await t.test("listedOnly refuses the second address, and not the listed name", async () => {
      assert.deepEqual(await through("listed", SECOND_ADDRESS), []);
      assert.deepEqual(await through("listed", "secret"), ["secret"]);
    });

    await t.test("only the listed version of a tool is read-only", async () => {
      assert.deepEqual(await through("reading", "report", "1"), []);
      assert.deepEqual(await through("reading", "report", "2"), ["read"]);
      assert.deepEqual(await through("reading", "report"), ["read"]);
      assert.deepEqual(await through("open", "report", "1"), ["write"]);
    });
  });
}
