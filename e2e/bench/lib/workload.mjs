// What every subject is given: 20 services of 10 tools, a rule for each service, and a caller who may use half of them.
import { token } from "../../lib/resources.mjs";

export const range = (length) => Array.from({ length }, (_, index) => index);
export const SERVICES = range(20);
export const ALLOWED = "svc19_tool3";
export const DENIED = "svc18_tool3";

export const GROUPS = SERVICES.filter((service) => service % 2).map((service) => `team${service}`);
export const callerToken = (number = 0) => token({ sub: `user${number}@example.com`, groups: GROUPS, scope: "mcp" });

const message = (fields) => JSON.stringify({ jsonrpc: "2.0", id: 1, ...fields });
export const callOf = (name) => message({ method: "tools/call", params: { name, arguments: { query: "weather in Lisbon", limit: 10 } } });
export const LIST = message({ method: "tools/list" });
export const INITIALIZE = message({ method: "initialize", params: { protocolVersion: "2025-11-25", capabilities: {} } });
export const CALL_RESULT = message({ result: { content: [{ type: "text", text: "It is sunny." }] } });

/** 200 tools make 97 KB. */
export function listResult(count, edition = 0) {
  const tools = range(count).map((index) => ({
    ...(index === 0 && { _meta: { edition } }),
    name: `svc${index % 20}_tool${Math.floor(index / 20)}`,
    description: "Searches the records of this service and returns those that match, newest first, with their owners, dates, sizes, tags and links.",
    inputSchema: {
      type: "object",
      properties: {
        query: { type: "string", description: "Words that a record must contain" },
        limit: { type: "integer", minimum: 1, maximum: 100, description: "How many to return" },
        order: { type: "string", enum: ["newest", "oldest"] },
      },
      required: ["query"],
    },
    annotations: { readOnlyHint: true },
  }));
  return message({ result: { tools } });
}

const allow = (fields) => ({ effect: "allow", subjects: ["*"], ...fields });
const glob = (n) => allow({ subjects: [`group:team${n}`], tools: [`svc${n}_*`] });
const cel = (n) => `"team${n}" in jwt.groups && mcp.tool.name.startsWith("svc${n}_")`;
const cedar = (n, more = "") =>
  `permit(principal in Group::"team${n}", action == Action::"call_tool", resource) when { resource.name like "svc${n}_*"${more} };`;

/** The same grants, written in different ways. Each is a list of policies. */
export const POLICIES = {
  glob: [{ rules: SERVICES.map(glob) }],
  cel: [{ rules: SERVICES.map((n) => allow({ when: cel(n) })) }],
  cedar: [{ cedar: { policies: SERVICES.map((n) => cedar(n)) } }],
  celArguments: [{ rules: SERVICES.map((n) => allow({ when: `${cel(n)} && mcp.tool.arguments.limit <= 50` })) }],
  cedarArguments: [{ cedar: { policies: SERVICES.map((n) => cedar(n, " && context.arg_limit <= 50")) } }],
  many: range(10).map((policy) => ({ rules: range(1000).map((rule) => glob(9999 - policy * 1000 - rule)) })),
};
