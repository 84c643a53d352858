// What the tests of mixed versions share: routes that need this release, and calls that carry a `requestState`.
import assert from "node:assert/strict";
import { jsonServer } from "./http.mjs";
import { send } from "./mcp.mjs";
import { SYSTEM, allow, allowAll, auth, deny, policy, route } from "./resources.mjs";

/** By the name of each feature, the objects of a route that needs it. Each route allows the tool `read`. */
export function routesWithNewFeatures(url) {
  const id = (name) => `${SYSTEM}/${name}`;
  const withBackend = (name, fields) => [route(id(name), {}, { url, ...fields }), allowAll(id(name))];
  const backends = [
    { name: "one", url, prefix: "" },
    { name: "two", url },
  ];
  return {
    subjectClaims: [
      route(id("machines"), { authRefs: [{ name: "machines" }] }, { url }),
      allowAll(id("machines")),
      auth(id("machines"), { subjectClaims: ["client_id", "sub"] }),
    ],
    emptyPrefix: [route(id("merged"), { backends }), allowAll(id("merged"))],
    headers: withBackend("headers", { headers: { set: { "X-Fixed": "yes" }, forward: [] } }),
    forwardQuery: withBackend("query", { forwardQuery: ["toolsets"] }),
    listedOnly: withBackend("listed", { expose: { listedOnly: true } }),
    "request.query": [
      route(id("guarded"), {}, { url }),
      allowAll(id("guarded")),
      policy(id("guard"), { targetRefs: [{ name: "guarded" }], rules: [deny(["*"], { when: '"x" in request.query' })] }),
    ],
  };
}

/** A dry run that an old gateway cannot compile. */
export const dryRunOnQuery = (target) =>
  policy(`${SYSTEM}/trial`, {
    targetRefs: [{ name: target }],
    enforcement: "DryRun",
    rules: [allow(["*"], { when: '"x" in request.query' })],
  });

export const PLAIN_STATE = "the server's own state";

/** A server whose tools first answer with a `requestState`, and succeed only when that very state comes back. */
export const startStatefulServer = () =>
  jsonServer(({ body }) => {
    const { id, params } = JSON.parse(body);
    const result =
      params?.requestState === undefined
        ? { resultType: "input_required", requestState: PLAIN_STATE }
        : { resultType: "complete", content: [], isError: params.requestState !== PLAIN_STATE };
    return { jsonrpc: "2.0", id, result };
  });

/** Starts a call, and returns the `requestState` that the client is given. */
export async function beginCall(url) {
  const { result, text } = await send(url, "tools/call", { name: "ask", arguments: {} });
  assert.equal(typeof result?.requestState, "string", text);
  return result.requestState;
}

/** Whether the call succeeds when it is repeated with this state. */
export const finishCall = async (url, requestState, options) =>
  (await send(url, "tools/call", { name: "ask", arguments: {}, requestState }, options)).outcome === "allowed";

/** How a gateway seals states, as a client sees it. */
export async function sealing(url) {
  if ((await beginCall(url)) === PLAIN_STATE) return "off";
  return (await finishCall(url, PLAIN_STATE)) ? "optional" : "required";
}
