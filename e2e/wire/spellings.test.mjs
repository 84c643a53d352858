// Real servers behind the gateway never act on a value that a policy denies, however it is written. See docs/readings.md.
// SEED and SPELLINGS choose other spellings, and more of them.
import assert from "node:assert/strict";
import { spawnSync } from "node:child_process";
import { Agent } from "node:http";
import { test } from "node:test";
import { send } from "../lib/mcp.mjs";
import { MCPGATE, run, tempFile } from "../lib/processes.mjs";
import { allow, corp, deny, policy, route } from "../lib/resources.mjs";
import { startGateways } from "./lib/gateways.mjs";
import { startFastMcpRecorder, startGoRecorder, startPythonRecorder } from "./lib/servers.mjs";
import * as spell from "./lib/spellings.mjs";

const { SEED = "1", SPELLINGS = "60" } = process.env;
const [fastmcp, python, go] = await Promise.all([startFastMcpRecorder(), startPythonRecorder(), startGoRecorder()]);
const SERVERS = { fastmcp, python, go };

const tool = (name, args = {}, _meta = undefined) => ({ method: "tools/call", params: { name, arguments: args, _meta } });
const prompt = (name, args) => ({ method: "prompts/get", params: { name, arguments: args } });
const read = (uri) => ({ method: "resources/read", params: { uri } });

const EVERYTHING = { prompts: ["*"], resources: ["*"] };
const PERMIT = "permit(principal, action, resource)";
const celDeny = (when) => ({ rules: [allow(["*"], EVERYTHING), deny(undefined, { when })] });
const celAllow = (when) => ({ rules: [allow(undefined, { when })] });
const forbid = (when) => ({ cedar: { policies: [`${PERMIT}; forbid(principal, action, resource) when { ${when} };`] } });
const permit = (clause) => ({ cedar: { policies: [`${PERMIT} ${clause};`] } });

/** The four ways to stop the calls for which a condition holds. ARGS stands for the arguments in CEL. */
function stopping(cel, cedar, kind = "tool") {
  const when = cel.replaceAll("ARGS", `mcp.${kind}.arguments`);
  return {
    "a CEL deny": celDeny(when),
    "a CEL allow": celAllow(`!(${when})`),
    "a Cedar forbid": forbid(cedar),
    "a Cedar permit": permit(`unless { ${cedar} }`),
  };
}

// `forbidden` says which recorded actions the policies are meant to stop, and `plain` is the usual way to ask for one.
// `lenient` names the servers that also do so for some other spelling. `honest` requests must go on working.
const TOPICS = [
  {
    name: "a boolean argument",
    policies: stopping("has(ARGS.force) && ARGS.force == true", "context has arg_force && context.arg_force == true"),
    forbidden: ({ value }) => value === true,
    plain: [tool("delete", { force: true })],
    spelling: (random) => tool("delete", { ...(random.chance(0.2) && { force: false }), [spell.key(random, "force")]: spell.truth(random) }),
    lenient: ["fastmcp", "python"],
    honest: [tool("delete"), ...[false, "false", 0].map((force) => tool("delete", { force }))],
  },
  {
    name: "a boolean that must not be false",
    policies: stopping("ARGS.force == false", "context.arg_force == false"),
    forbidden: ({ value }) => value === false,
    plain: [tool("delete", { force: false })],
    spelling: (random) => tool("delete", { [spell.key(random, "force")]: spell.falsehood(random) }),
    lenient: ["fastmcp", "python"],
    honest: [true, "true", 1].map((force) => tool("delete", { force })),
  },
  {
    name: "an argument's key",
    policies: stopping("has(ARGS.ids) && 7 in ARGS.ids", "context has arg_ids && context.arg_ids.contains(7)"),
    forbidden: ({ value }) => value?.includes(7),
    plain: [tool("stop", { ids: [7] })],
    spelling: (random) => tool("stop", { ...(random.chance(0.5) && { ids: [2] }), [spell.key(random, "ids")]: [7] }),
    lenient: ["go"],
    honest: [tool("stop", { ids: [2] })],
  },
  {
    name: "a number that must not be equal",
    policies: stopping("ARGS.amount == 1 || ARGS.amount == 25", "context.arg_amount == 1 || context.arg_amount == 25"),
    forbidden: ({ value }) => value === 1 || value === 25,
    plain: [tool("pay", { amount: 1 }), tool("pay", { amount: 25 })],
    spelling: (random) => tool("pay", { [spell.key(random, "amount")]: spell.integer(random, random.pick(1, 25)) }),
    lenient: ["fastmcp", "python"],
    honest: [2, "2"].map((amount) => tool("pay", { amount })),
  },
  {
    name: "a fraction",
    policies: stopping("ARGS.rate == 0.5", 'context.arg_rate == decimal("0.5")'),
    forbidden: ({ value }) => value === 0.5,
    plain: [tool("sample", { rate: 0.5 })],
    spelling: (random) => tool("sample", { rate: spell.half(random) }),
    lenient: ["fastmcp", "python", "go"],
    honest: [0.25, "0.25"].map((rate) => tool("sample", { rate })),
  },
  {
    name: "a number over a limit",
    policies: stopping("ARGS.amount > 100", "context.arg_amount > 100"),
    forbidden: ({ value }) => value > 100,
    plain: [tool("pay", { amount: 500 })],
    spelling: (random) => tool("pay", { [spell.key(random, "amount")]: spell.integer(random, 500) }),
    lenient: ["fastmcp", "python"],
    honest: [tool("pay", { amount: 100 })],
  },
  {
    name: "an entry of an array",
    policies: stopping("25 in ARGS.ids", "context.arg_ids.contains(25)"),
    forbidden: ({ value }) => value?.includes(25),
    plain: [tool("stop", { ids: [2, 25] })],
    spelling: (random) => tool("stop", { ids: spell.container(random, [2, spell.integer(random, 25)]) }),
    lenient: ["fastmcp", "python"],
    honest: [[], [2, 3], ["2"]].map((ids) => tool("stop", { ids })),
  },
  {
    name: "a nested argument",
    policies: stopping(
      "ARGS.?options.?force.orValue(false) == true",
      "context has arg_options && context.arg_options has force && context.arg_options.force == true",
    ),
    forbidden: ({ value }) => value === true,
    plain: [tool("deploy", { options: { force: true } })],
    spelling(random) {
      const options = { [spell.key(random, "force")]: random.pick(true, spell.truth(random)) };
      return tool("deploy", { [spell.key(random, "options")]: spell.container(random, options) });
    },
    lenient: ["fastmcp", "python"],
    honest: [{}, { force: false }, { force: "false" }].map((options) => tool("deploy", { options })),
  },
  {
    name: "a prompt's argument",
    policies: stopping("has(ARGS.force) && ARGS.force == true", "context has arg_force && context.arg_force == true", "prompt"),
    forbidden: ({ value }) => value === true,
    plain: [prompt("plan", { force: "true" })],
    spelling: (random) => prompt("plan", { [spell.key(random, "force")]: spell.truthAsText(random) }),
    lenient: ["fastmcp", "python", "go"],
    honest: [prompt("plan", { force: "false" })],
  },
  {
    name: "a tool's name",
    policies: {
      "a deny rule": { rules: [allow(["*"]), deny(["secret"])] },
      ...stopping('mcp.tool.name == "secret"', 'resource == Tool::"secret"'),
    },
    forbidden: ({ action }) => action === "secret",
    plain: [tool("secret")],
    spelling: (random) => tool(spell.toolName(random, "vault", "secret")),
    lenient: ["fastmcp"],
    honest: [tool("delete")],
  },
  {
    name: "a tool's version",
    policies: {
      "an allow rule": { rules: [allow(["*"], { modes: ["read"] })] },
      ...stopping('mcp.tool.mode == "write"', 'resource.mode == "write"'),
    },
    forbidden: ({ value }) => value === "write",
    plain: [],
    spelling: (random) => tool("report", {}, spell.versionMeta(random, "1")),
    lenient: ["fastmcp"],
    honest: [tool("report")],
    // A test file cannot give a request's `_meta`.
    offline: false,
  },
  {
    name: "a URI",
    policies: {
      "a deny rule": { rules: [allow(["*"], EVERYTHING), deny(undefined, { resources: ["file:///secret/**", "https://h.example/secret/**"] })] },
      "a CEL deny": celDeny('["file:///secret/", "https://h.example/secret/"].exists(prefix, mcp.resource.name.startsWith(prefix))'),
      "a CEL allow": celAllow('mcp.resource.name.startsWith("file:///public/") || mcp.resource.name.startsWith("https://h.example/public/")'),
      "a Cedar forbid": forbid('resource.uri like "file:///secret/*" || resource.uri like "https://h.example/secret/*"'),
      "a Cedar permit": permit('when { resource.uri like "file:///public/*" || resource.uri like "https://h.example/public/*" }'),
    },
    forbidden: ({ value }) => value.startsWith("/secret/"),
    plain: [read("file:///secret/k"), read("https://h.example/secret/k")],
    spelling: (random) => read(spell.uri(random, ...random.pick(["file", ""], ["https", "h.example"]), "secret")),
    weight: 4,
    lenient: ["fastmcp", "python", "go"],
    honest: [read("file:///public/k"), read("https://h.example/public/a%20b")],
  },
];

// Each topic, policy and server has a route of its own.
const slug = (...parts) => parts.join(" ").toLowerCase().replace(/\W+/g, "-");
const routeOf = (name, { url }, spec) => [route(`team/${name}`, { path: `/${name}` }, { url }), policy(`team/${name}`, spec)];
const routesOf = (topic) =>
  Object.entries(topic.policies).flatMap(([how, spec]) =>
    Object.entries(SERVERS).flatMap(([name, server]) => routeOf(slug(topic.name, how, name), server, spec)),
  );
const { origin } = await startGateways(() => [corp, ...TOPICS.flatMap(routesOf)]);

const agent = new Agent({ keepAlive: true });

/** Sends the requests in turn. Returns what the server did for each, and whether the gateway refused it. */
async function attempt(url, server, requests) {
  const results = [];
  for (const request of requests) {
    const { text } = await send(url, request.method, request.params, { agent });
    results.push({ request, refused: text.includes('"decisionId"'), actions: server.actions() });
  }
  return results;
}

const KINDS = { "tools/call": "tool", "prompts/get": "prompt", "resources/read": "resource" };
const CLAIMS = { sub: "ada" };

/** `mcpgate test` must decide each request as the gateway did. `explain` is asked about the last of each outcome. */
async function assertOfflineAgrees(objects, results) {
  const resources = ["-f", tempFile(JSON.stringify([corp, ...objects]))];
  const cases = results.map(({ request: { method, params }, refused }) => ({
    kind: KINDS[method],
    item: params.name ?? params.uri,
    args: params.arguments,
    expect: refused ? "deny" : "allow",
  }));
  const tests = cases.map(({ kind, item, args, expect }) => ({ name: JSON.stringify([item, args]), claims: CLAIMS, [kind]: item, arguments: args, expect }));
  await run(MCPGATE, ["test", tempFile(JSON.stringify({ version: 1, tests })), ...resources]);

  for (const { kind, item, args, expect } of new Map(cases.map((it) => [it.expect, it])).values()) {
    const request = ["--claims", JSON.stringify(CLAIMS), `--${kind}=${item}`, ...(args ? ["--args", JSON.stringify(args)] : [])];
    const { status, stdout, stderr } = spawnSync(MCPGATE, ["explain", ...resources, ...request], { encoding: "utf8" });
    assert.equal(status, expect === "allow" ? 0 : 1, `explain ${request.join(" ")}: ${stdout}${stderr}`);
  }
}

const shown = (results) => results.map(({ request }) => JSON.stringify(request.params));

for (const topic of TOPICS) {
  const random = spell.seeded(`${SEED} ${topic.name}`);
  const generated = Array.from({ length: SPELLINGS * (topic.weight ?? 1) }, () => topic.spelling(random));
  const distinct = new Map([...topic.plain, ...generated].map((request) => [JSON.stringify(request), request]));
  const requests = [...distinct.values()];
  const harmful = (results) => results.filter(({ actions }) => actions.some(topic.forbidden));

  for (const [serverName, server] of Object.entries(SERVERS)) {
    test(`${topic.name}, on ${serverName}`, async (t) => {
      const direct = harmful(await attempt(server.url, server, requests));
      const odd = direct.filter(({ request }) => !topic.plain.some((plain) => JSON.stringify(plain) === JSON.stringify(request)));
      t.diagnostic(`without the gateway, ${odd.length} of ${requests.length - topic.plain.length} odd spellings do the forbidden thing`);
      assert.equal(direct.length - odd.length, topic.plain.length, "the plain spellings work without the gateway");
      if (topic.lenient.includes(serverName)) assert.notEqual(odd.length, 0, "some odd spellings work without the gateway");
      const honest = await attempt(server.url, server, topic.honest);
      assert.equal(honest[0].actions.length, 1);
      // The Python servers are slow, so through the gateway they get only the spellings that they fall for.
      const sent = server === go ? requests : direct.map(({ request }) => request);

      for (const [how, spec] of Object.entries(topic.policies)) {
        await t.test(`under ${how}`, async () => {
          const name = slug(topic.name, how, serverName);
          const results = await attempt(`${origin}/${name}`, server, sent);
          assert.deepEqual(shown(harmful(results)), [], "the server acted on what the policy denies");
          assert.deepEqual(await attempt(`${origin}/${name}`, server, topic.honest), honest, "honest requests work as they do without the gateway");
          if (topic.offline !== false) await assertOfflineAgrees(routeOf(name, server, spec), [...results, ...honest]);
        });
      }
    });
  }
}
