// The recipes in docs/issuers.md for issuers that cannot run here. Their YAML must at least be valid.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { parse } from "yaml";
import { MCPGATE, ROOT, run, tempFile } from "../lib/processes.mjs";
import { SYSTEM, allow, auth, policy, route, secret } from "../lib/resources.mjs";

const page = readFileSync(join(ROOT, "docs/issuers.md"), "utf8");

/** A file with a route, and the recipe's McpJwtAuth. If the recipe has a policy, that too. */
function resourcesOf(name) {
  const recipe = new RegExp(`^### ${name}$(.*?)^##`, "ms").exec(page)[1];
  const specs = [...recipe.matchAll(/```yaml\n(.*?)```/gs)].map(([, yaml]) => parse(yaml.replaceAll(/<[a-z ]+>/g, "x")).spec);
  const [issuer, rules = { rules: [allow(["echo"], { subjects: ["group:developers"] })] }] = specs;
  assert.ok(issuer.login);
  const objects = [
    auth(`${SYSTEM}/corp`, { jwks: undefined, audiences: undefined, ...issuer }),
    secret(`${SYSTEM}/login`, { secret: "made up" }),
    route(`${SYSTEM}/main`, {}, { url: "https://backend.example.com/mcp" }),
    policy(`${SYSTEM}/main`, rules),
  ];
  return tempFile(objects.map((object) => JSON.stringify(object)).join("\n---\n"));
}

for (const name of ["Microsoft Entra ID", "Okta", "Auth0", "Amazon Cognito", "Google"]) {
  test(`the ${name} recipe passes mcpgate check`, async () => {
    assert.match(await run(MCPGATE, ["check", "--strict", "-f", resourcesOf(name)]), /resources: ok/);
  });
}

test("the Google recipe's policy refuses an account that the organization does not manage", async () => {
  const cases = [["example.com", "allow"], ["other.example", "deny"], [undefined, "deny"]];
  for (const [hd, expected] of cases) {
    const claims = JSON.stringify({ iss: "https://accounts.google.com", sub: "1", email: "ada@example.com", hd });
    const question = ["explain", "-f", resourcesOf("Google"), "--claims", claims, "--tool", "echo"];
    const answer = await run(MCPGATE, question).catch(({ message }) => message.split("--tool echo: ")[1]);
    assert.match(answer, new RegExp(`^${expected}`, "i"));
  }
});
