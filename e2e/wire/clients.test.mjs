import assert from "node:assert/strict";
import { test } from "node:test";
import { startEverything } from "../lib/mcp.mjs";
import { run, tempDir } from "../lib/processes.mjs";
import { allow, corp, deny, policy, token } from "../lib/resources.mjs";
import { eventually } from "../lib/wait.mjs";
import { CLIENTS, SESSIONS } from "./lib/clients.mjs";
import { routeTo, startGateways } from "./lib/gateways.mjs";
import { startPython } from "./lib/servers.mjs";

const TOOLS = ["echo", "count", "greet", "wait", "cancellations"];
const [python, everything, bearer] = await Promise.all([startPython("python"), startEverything(), token()]);
const granting = (server, ...rules) => [corp, routeTo({ server }), policy("team/main", { rules })];

for (const { name, newest, connect } of CLIENTS) {
  test(`${name} works with a Python server in ${newest}`, async (t) => {
    const gateways = await startGateways(() => granting(python, allow(TOOLS)));
    const client = await connect(gateways.url, bearer);
    t.after(client.close);
    assert.equal(client.version, newest);
    assert.deepEqual(await client.tools(), TOOLS);
    assert.deepEqual(await client.call("secret"), { error: -32602 });
    assert.equal((await client.call("echo", { message: "hi" })).text, "python: hi");
    assert.deepEqual(await client.call("count"), { text: "counted", progress: [1, 2, 3] });
    assert.equal((await client.call("greet")).text, "hello Ada");
    assert.deepEqual(await client.call("wait", { label: name }, { cancel: true }), { cancelled: true });
    await eventually(async () => assert.ok((await client.call("cancellations")).text.includes(name)));

    assert.equal(await client.changes(), 0);
    gateways.apply(granting(python, allow(TOOLS), deny(["count"])));
    await eventually(async () => assert.ok((await client.changes()) > 0));
    for (let turn = 0; turn < 2; turn += 1) {
      await eventually(async () => assert.deepEqual(await client.call("count"), { error: -32602 }));
    }
  });

  test(`${name} falls back to sessions for server-everything, whose modes the gateway learns`, async (t) => {
    const gateways = await startGateways(() => granting(everything, allow(["echo", "toggle-*"], { modes: ["read"] })));
    const client = await connect(gateways.url, bearer);
    t.after(client.close);
    assert.equal(client.version, SESSIONS);
    assert.deepEqual(await client.call("toggle-simulated-logging"), { error: -32602 });
    assert.equal((await client.call("echo", { message: "hi" })).text, "Echo: hi");
    assert.deepEqual(await client.tools(), ["echo"]);
  });
}

test("the gateway learns modes from a stateless server", async (t) => {
  const gateways = await startGateways(() => granting(python, allow(["*"], { modes: ["read"] })));
  const client = await CLIENTS.at(-1).connect(gateways.url, bearer);
  t.after(client.close);
  assert.deepEqual(await client.call("secret"), { error: -32602 });
  assert.equal((await client.call("echo", { message: "hi" })).text, "python: hi");
});

test("the Inspector's CLI lists, calls and is denied", async () => {
  const { url } = await startGateways(() => granting(python, allow(["echo"])));
  const connection = ["--cli", url, "--transport", "http", "--header", `Authorization: Bearer ${bearer}`];
  const inspect = (...args) => run("mcp-inspector", [...connection, "--method", ...args], { env: { ...process.env, HOME: tempDir() } });
  assert.deepEqual(JSON.parse(await inspect("tools/list")).tools.map(({ name }) => name), ["echo"]);
  await assert.rejects(inspect("resources/read", "--uri", "notes://python/today"), /Access denied/);
  await assert.rejects(inspect("tools/call", "--tool-name", "secret"), /Access denied|not found/);
  assert.match(await inspect("tools/call", "--tool-name", "echo", "--tool-arg", "message=hi"), /python: hi/);
});
