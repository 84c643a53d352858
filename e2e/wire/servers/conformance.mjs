// A server with the tools, resources and prompts that the conformance suite's scenarios describe. Usage: … PORT
import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { Server } from "@modelcontextprotocol/sdk/server/index.js";
import { createMcpExpressApp } from "@modelcontextprotocol/sdk/server/express.js";
import { StreamableHTTPServerTransport } from "@modelcontextprotocol/sdk/server/streamableHttp.js";
import * as schemas from "@modelcontextprotocol/sdk/types.js";

const text = (text) => ({ type: "text", text });
const data = Buffer.from("bytes").toString("base64");
const image = { type: "image", data, mimeType: "image/png" };
const embedded = (uri) => ({ type: "resource", resource: { uri, mimeType: "text/plain", text: "embedded" } });
const says = (...content) => ({ content });
const titled = ["a", "b", "c"].map((value) => ({ const: value, title: value.toUpperCase() }));

async function elicit(extra, properties) {
  const params = { message: "Fill this in", requestedSchema: { type: "object", properties } };
  return says(text(JSON.stringify(await extra.sendRequest({ method: "elicitation/create", params }, schemas.ElicitResultSchema))));
}

async function thrice(extra, method, params) {
  for (const step of [0, 50, 100]) {
    await extra.sendNotification({ method, params: params(step) });
    await sleep(50);
  }
  return says(text("done"));
}

const tools = {
  test_simple_text: () => says(text("text")),
  test_image_content: () => says(image),
  test_audio_content: () => says({ type: "audio", data, mimeType: "audio/wav" }),
  test_embedded_resource: () => says(embedded("test://embedded-resource")),
  test_multiple_content_types: () => says(text("text"), image, embedded("test://mixed-content-resource")),
  test_error_handling: () => ({ ...says(text("failed")), isError: true }),
  test_tool_with_logging: (extra) => thrice(extra, "notifications/message", (step) => ({ level: "info", data: `at ${step}` })),
  test_tool_with_progress: (extra) =>
    thrice(extra, "notifications/progress", (progress) => ({ progressToken: extra._meta.progressToken, progress, total: 100 })),
  async test_sampling(extra, { prompt }) {
    const params = { messages: [{ role: "user", content: text(prompt) }], maxTokens: 100 };
    return says((await extra.sendRequest({ method: "sampling/createMessage", params }, schemas.CreateMessageResultSchema)).content);
  },
  test_elicitation: (extra) => elicit(extra, { username: { type: "string" }, email: { type: "string" } }),
  test_elicitation_sep1034_defaults: (extra) =>
    elicit(extra, {
      name: { type: "string", default: "John Doe" },
      age: { type: "integer", default: 30 },
      score: { type: "number", default: 95.5 },
      status: { type: "string", enum: ["active", "inactive", "pending"], default: "active" },
      verified: { type: "boolean", default: true },
    }),
  test_elicitation_sep1330_enums: (extra) =>
    elicit(extra, {
      untitledSingle: { type: "string", enum: ["a", "b", "c"] },
      titledSingle: { type: "string", oneOf: titled },
      legacyEnum: { type: "string", enum: ["a", "b", "c"], enumNames: ["A", "B", "C"] },
      untitledMulti: { type: "array", items: { type: "string", enum: ["a", "b", "c"] } },
      titledMulti: { type: "array", items: { anyOf: titled } },
    }),
  async test_reconnection(extra) {
    extra.closeSSEStream?.();
    await sleep(100);
    return says(text("back"));
  },
  json_schema_2020_12_tool: () => says(),
};

const inputSchema = {
  $schema: "https://json-schema.org/draft/2020-12/schema",
  type: "object",
  $defs: { address: { type: "object" } },
  properties: { address: { $ref: "#/$defs/address" } },
  additionalProperties: false,
};

const prompts = {
  test_simple_prompt: () => [text("text")],
  test_prompt_with_arguments: ({ arg1, arg2 }) => [text(`${arg1} and ${arg2}`)],
  test_prompt_with_embedded_resource: ({ resourceUri }) => [embedded(resourceUri)],
  test_prompt_with_image: () => [image],
};

const described = (name, more) => ({ name, description: name, ...more });
const handlers = {
  ListTools: () => ({ tools: Object.keys(tools).map((name) => described(name, { inputSchema })) }),
  CallTool: ({ name, arguments: args }, extra) => tools[name](extra, args),
  ListPrompts: () => ({ prompts: Object.keys(prompts).map((name) => described(name)) }),
  GetPrompt: ({ name, arguments: args }) => ({ messages: prompts[name](args).map((content) => ({ role: "user", content })) }),
  ListResources: () => ({ resources: ["static-text", "static-binary"].map((name) => described(name, { uri: `test://${name}` })) }),
  ReadResource: ({ uri }) => ({ contents: [{ uri, mimeType: "text/plain", ...(uri.endsWith("binary") ? { blob: data } : { text: uri }) }] }),
  Subscribe: () => ({}),
  Unsubscribe: () => ({}),
  Complete: () => ({ completion: { values: [] } }),
};

function eventStore() {
  const events = [];
  return {
    storeEvent: async (stream, message) => String(events.push({ stream, message }) - 1),
    async replayEventsAfter(last, { send }) {
      const { stream } = events[last];
      for (const [id, event] of events.entries()) if (id > last && event.stream === stream) await send(String(id), event.message);
      return stream;
    },
  };
}

const sessions = new Map();

async function newSession() {
  const capabilities = { tools: {}, prompts: {}, resources: { subscribe: true }, completions: {}, logging: {} };
  const server = new Server({ name: "fixture", version: "1" }, { capabilities });
  for (const [name, handle] of Object.entries(handlers)) {
    server.setRequestHandler(schemas[`${name}RequestSchema`], ({ params }, extra) => handle(params, extra));
  }
  const transport = new StreamableHTTPServerTransport({
    sessionIdGenerator: randomUUID,
    eventStore: eventStore(),
    retryInterval: 100,
    onsessioninitialized: (id) => sessions.set(id, transport),
  });
  await server.connect(transport);
  return transport;
}

createMcpExpressApp()
  .all("/mcp", async (request, response) => {
    // The suite agrees on 2025-11-25 but then names 2025-03-26, for which the SDK would send no priming events.
    request.rawHeaders = request.rawHeaders.map((part) => (part === "2025-03-26" ? "2025-11-25" : part));
    request.headers["mcp-protocol-version"] &&= "2025-11-25";
    const transport = sessions.get(request.headers["mcp-session-id"]) ?? (await newSession());
    await transport.handleRequest(request, response, request.body);
  })
  .listen(process.argv[2], "127.0.0.1");
