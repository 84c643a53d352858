// Servers on the Python SDK, FastMCP and the Go SDK.
import { readFileSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { restartable } from "../../lib/mcp.mjs";
import { start, tempFile } from "../../lib/processes.mjs";

const interpreter = (environment) => join(process.env.CACHE, environment, "bin/python");
const script = (name) => join(import.meta.dirname, "../python", name);

export const python = (major) => interpreter(`python-sdk${major}`);

export const startPython = (name) => restartable((port) => start(name, python(2), [script("server.py"), port, name]));

/** `mode` is "stateless", which speaks both eras, or "sessions", which does not speak 2026-07-28. */
export const startGo = (name, mode) => restartable((port) => start(name, "go-sdk", ["server", port, name, mode]));

/** A server whose `actions()` returns what it has acted on since the last time, each as `{action, value}`. */
async function recording(launch) {
  const file = tempFile("");
  function actions() {
    const lines = readFileSync(file, "utf8").split("\n").filter(Boolean);
    truncateSync(file);
    return lines.map((line) => JSON.parse(line));
  }
  return { ...(await restartable((port) => launch(port, file))), actions };
}

// Without the log, because FastMCP takes long to draw the traceback of each bad argument.
const FASTMCP_SETTINGS = { FASTMCP_CHECK_FOR_UPDATES: "off", FASTMCP_LOG_ENABLED: "false" };

export const startFastMcpRecorder = (path = "/mcp") =>
  recording((port, file) => start("fastmcp", interpreter("fastmcp"), [script("recorder.py"), port, file, path], FASTMCP_SETTINGS));

export const startPythonRecorder = () => recording((port, file) => start("python", python(1), [script("recorder.py"), port, file, "/mcp"]));

export const startGoRecorder = () => recording((port, file) => start("go", "go-sdk", ["recorder", port, file]));
