// The main job: kubectl apply, and two gateways enforce it in front of a real server.
import assert from "node:assert/strict";
import { test } from "node:test";
import { install } from "../lib/install.mjs";
import { apply, condition, enforce, enforced, kubectl, remove } from "../lib/kube.mjs";
import { connect, send, startEverything, toolNames } from "../lib/mcp.mjs";
import { allow, auth, endpoint, policy, route, token } from "../lib/resources.mjs";
import { eventually } from "../lib/wait.mjs";

const { gateways } = await install({ namespaces: ["team-a"] });
const urls = gateways.map(({ url }) => `${url}/team-a/everything/mcp`);
const grant = (...tools) => policy("team-a/everything", { rules: [allow(tools, { subjects: ["group:developers"] })] });
const resources = [auth("team-a/corp"), route("team-a/everything", { authRefs: [{ name: "corp" }] }), grant("echo")];

await apply(...endpoint("team-a/backend", (await startEverything()).port), ...resources);
await enforced(...resources);
const developer = await token({ groups: ["developers"] });
const clients = await Promise.all(urls.map((url) => connect(url, developer)));

const echo = (client) => client.callTool({ name: "echo", arguments: { message: "hello" } });
const sum = (client) => client.callTool({ name: "get-sum", arguments: { a: 1, b: 2 } });
const denial = { code: -32602 };

test("both gateways filter the list, allow a call, deny a call and ask for a token", async () => {
  for (const client of clients) {
    assert.deepEqual(await toolNames(client), ["echo"]);
    assert.match((await echo(client)).content[0].text, /hello/);
    await assert.rejects(sum(client), denial);
  }
  for (const url of urls) {
    assert.deepEqual(await toolNames(await connect(url, await token())), []);
    const { status, headers } = await send(url, "tools/list", {}, { bearer: null });
    assert.equal(status, 401);
    assert.match(headers["www-authenticate"], /^Bearer .*resource_metadata="https:\/\/mcp.example.com\//);
  }
});

test("every resource has its conditions, its columns and an Event", async () => {
  for (const resource of resources) {
    for (const type of ["Accepted", "ResolvedRefs", "Ready"]) await condition(resource, type, "True");
  }
  const table = await kubectl("get", "mcpgate", "--namespace=team-a");
  assert.match(table, /everything +\/team-a\/everything\/mcp +True +True +True/);
  assert.match(table, /everything +1 +True +True +True/);
  const events = () => kubectl("events", "--namespace=team-a", "--for=mcpauthpolicy/everything");
  await eventually(async () => assert.match(await events(), /Normal +Enforced/));
});

test("an edit holds on both gateways, in open sessions, as soon as it is called enforced", async () => {
  await apply(grant("get-sum"));
  await enforced(grant("get-sum"));
  for (const client of clients) {
    assert.deepEqual(await toolNames(client), ["get-sum"]);
    assert.match((await sum(client)).content[0].text, /3/);
    await assert.rejects(echo(client), denial);
  }
});

test("deleting the policy closes the route, and deleting the route removes it", async () => {
  await remove(grant());
  for (const client of clients) {
    await eventually(async () => assert.deepEqual(await toolNames(client), []));
    await assert.rejects(sum(client), denial);
  }
  await enforce(grant("echo"));
  await remove(resources[1]);
  for (const url of urls) await eventually(async () => assert.equal((await send(url, "ping")).status, 404));
});
