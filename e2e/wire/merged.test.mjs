import assert from "node:assert/strict";
import { test } from "node:test";
import { startEverything } from "../lib/mcp.mjs";
import { allow, corp, policy, token } from "../lib/resources.mjs";
import { eventually } from "../lib/wait.mjs";
import { CLIENTS, SESSIONS, STATELESS } from "./lib/clients.mjs";
import { routeTo, startGateways } from "./lib/gateways.mjs";
import { startPython } from "./lib/servers.mjs";

const [all, one, two, bearer] = await Promise.all([startEverything(), startPython("one"), startPython("two"), token()]);
const ofPython = (name) => ["echo", "count", "greet", "wait", "cancellations"].map((tool) => `${name}_${tool}`);
const OF_ALL = ["all_echo", "all_trigger-long-running-operation", "all_trigger-elicitation-request"];

async function connectTo(t, { connect }, servers, tools) {
  const rules = [allow(tools, { resources: ["notes://**"] })];
  const resources = () => [corp, routeTo(servers), policy("team/main", { rules })];
  const gateways = await startGateways(resources, ["--fanout-timeout-seconds=30"]);
  const client = await connect(gateways.url, bearer);
  t.after(client.close);
  return client;
}

/** Each check runs twice, so that it goes through both replicas. */
async function twice(check) {
  await check();
  await check();
}

const echoes = (client, server) => twice(async () => assert.match((await client.call(`${server}_echo`, { message: "hi" })).text, /: hi$/));
const lists = (client, tools) => twice(async () => assert.deepEqual((await client.tools()).sort(), [...tools].sort()));

async function usesPython(client, server) {
  await echoes(client, server);
  assert.deepEqual(await client.call(`${server}_secret`), { error: -32602 });
  assert.deepEqual(await client.call(`${server}_count`), { text: "counted", progress: [1, 2, 3] });
  await twice(async () => assert.equal((await client.call(`${server}_greet`)).text, "hello Ada"));
  assert.equal(await client.read(`notes://${server}/today`), `the notes of ${server}`);
}

async function cancels(client, server, label) {
  assert.deepEqual(await client.call(`${server}_wait`, { label }, { cancel: true }), { cancelled: true });
  await eventually(async () => assert.ok((await client.call(`${server}_cancellations`)).text.includes(label)));
}

for (const sdk of CLIENTS) {
  test(`${sdk.name} uses server-everything and a Python server as one, while each is killed and restarted`, async (t) => {
    const tools = [...OF_ALL, ...ofPython("one")];
    const client = await connectTo(t, sdk, { all, one }, tools);
    assert.equal(client.version, SESSIONS);
    await eventually(() => lists(client, tools));
    await echoes(client, "all");
    assert.deepEqual(await client.call("all_get-env"), { error: -32602 });
    assert.equal((await client.call("all_trigger-long-running-operation", { duration: 0.3, steps: 3 })).progress[0], 1);
    assert.match((await client.call("all_trigger-elicitation-request")).text, /Ada/);
    await usesPython(client, "one");
    await cancels(client, "one", sdk.name);

    await one.kill();
    await lists(client, OF_ALL);
    await echoes(client, "all");
    await one.start();
    await lists(client, tools);
    await usesPython(client, "one");

    await all.kill();
    await lists(client, ofPython("one"));
    await all.start();
    await echoes(client, "all");
  });
}

for (const sdk of CLIENTS.filter(({ newest }) => newest === STATELESS)) {
  test(`${sdk.name} uses two Python servers as one in ${STATELESS}, while one is killed and restarted`, async (t) => {
    const tools = [...ofPython("one"), ...ofPython("two")];
    const client = await connectTo(t, sdk, { one, two }, tools);
    assert.equal(client.version, STATELESS);
    await lists(client, tools);
    await usesPython(client, "one");
    await usesPython(client, "two");

    await one.kill();
    await lists(client, ofPython("two"));
    assert.ok((await client.call("one_echo", { message: "hi" })).error);
    await echoes(client, "two");
    await one.start();
    await lists(client, tools);
    await usesPython(client, "one");
    await cancels(client, "one", `${sdk.name}, stateless`);
  });
}
