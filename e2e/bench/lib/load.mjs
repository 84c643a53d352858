// Proving that a subject does its job, and loading it with wrk.
import assert from "node:assert/strict";
import { metric, request } from "../../lib/http.mjs";
import { run, tempFile } from "../../lib/processes.mjs";
import { ALLOWED, CALL_RESULT, DENIED, INITIALIZE, LIST, callOf } from "./workload.mjs";

export const headersOf = ({ token, session }) => ({
  "content-type": "application/json",
  accept: "application/json, text/event-stream",
  "mcp-protocol-version": "2025-11-25",
  authorization: `Bearer ${token}`,
  ...(session && { "mcp-session-id": session }),
});

const post = (subject, path, caller, body) =>
  request(`${subject.origin}/${path}`, { method: "POST", headers: headersOf(caller), body, rejectUnauthorized: false, agent: undefined });

/** A gateway gives a sealed session. The other subjects get the backend's own id. */
export async function withSession(subject, path, token) {
  const { headers } = await post(subject, path, { token }, subject.admin ? INITIALIZE : LIST);
  assert.ok(headers["mcp-session-id"]);
  return { token, session: headers["mcp-session-id"] };
}

/** nginx must pass everything; Envoy must allow and deny; mcpgate must filter as well. */
export async function prove(subject, { checks, filters }, token) {
  const caller = await withSession(subject, "call", token);
  assert.equal((await post(subject, "call", caller, callOf(ALLOWED))).text, CALL_RESULT);
  assert.equal((await post(subject, "call", caller, callOf(DENIED))).text !== CALL_RESULT, checks);
  assert.equal((await post(subject, "call", { token: `${token.slice(0, -8)}AAAAAAAA` }, callOf(ALLOWED))).status, checks ? 401 : 200);
  for (const [path, count] of [["list", 200], ["sse", 200], ["long", 2000], ["varied", 200]]) {
    const { text } = await post(subject, path, await withSession(subject, path, token), LIST);
    const names = JSON.parse(text.slice(text.indexOf("{"))).result.tools.map(({ name }) => name);
    assert.deepEqual([names.length, names.includes(ALLOWED), names.includes(DENIED)], [filters ? count / 2 : count, true, !filters]);
  }
}

/** A wrk script that sends the callers' requests in turn. With `once`, each is sent one time. */
export function script(path, callers, { once = false } = {}) {
  const lines = tempFile(callers.map(({ token, session }) => `${token} ${session ?? ""}\n`).join(""));
  const fixed = Object.entries(headersOf({})).map(([name, value]) => `["${name}"] = "${value}"`);
  return tempFile(`
    local requests, sent, answered = {}, 0, 0
    function init()
      for line in io.lines("${lines}") do
        local headers, token, session = {${fixed}}, line:match("(%S+) (%S*)")
        headers.authorization, headers["mcp-session-id"] = "Bearer " .. token, session ~= "" and session or nil
        requests[#requests + 1] = wrk.format("POST", "/${path}", headers, [[${path === "call" ? callOf(ALLOWED) : LIST}]])
      end
    end
    function request() sent = sent + 1; return requests[sent % #requests + 1] end
    ${once ? "function response() answered = answered + 1; if answered >= #requests - 32 then wrk.thread:stop() end end" : ""}`);
}

/** Returns the subject's CPU time for each request, in microseconds, and how many there were. */
export async function load(subject, scriptFile, seconds) {
  const before = subject.cpuMicroseconds();
  const report = await run("wrk", ["-t", "1", "-c", "32", "-d", seconds, "--timeout", "30", "-s", scriptFile, subject.origin]);
  const used = subject.cpuMicroseconds() - before;
  assert.doesNotMatch(report, /Non-2xx|Socket errors/);
  const requests = Number(/(\d+) requests in/.exec(report)[1]);
  return { cost: used / requests, requests };
}

/** A denial is HTTP 200 too, so wrk cannot see one. */
export async function denials(subject) {
  return subject.admin ? metric(subject.admin, 'mcpgate_decisions_total{route="team/call",method="tools/call",decision="deny"') : 0;
}
