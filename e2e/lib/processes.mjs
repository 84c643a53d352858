// Child processes. Whatever is still running ends with the cluster's process namespace.
import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, openSync, readFileSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { text } from "node:stream/consumers";

export const { CLUSTER_DIR, MCPGATE, NODE_IP, ROOT } = process.env;
if (!CLUSTER_DIR) throw new Error("this must run inside e2e/bin/with-cluster; use e2e/run");

let started = 0;
let lastPort = 20000;

/** The network namespace is the test's own, so counting is enough. */
export const freePort = () => ++lastPort;

export const tempDir = () => mkdtempSync(join(tmpdir(), "test-"));

export function tempFile(content) {
  const path = join(tempDir(), "file");
  writeFileSync(path, content);
  return path;
}

/** Runs a program to its end and returns its output. Fails with its error output. */
export async function run(program, args, { input, ...options } = {}) {
  const child = spawn(program, args, { stdio: [input === undefined ? "ignore" : "pipe", "pipe", "pipe"], ...options });
  child.stdin?.end(input);
  const [stdout, stderr, [code]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, "close")]);
  if (code !== 0) throw new Error(`${program} ${args.join(" ")}: ${stderr}${stdout}`);
  return stdout;
}

/** Starts a program whose output goes beside the cluster's logs. */
export function start(name, program, args, env = {}) {
  const path = join(CLUSTER_DIR, "logs", `${name}-${++started}.log`);
  const log = openSync(path, "a");
  const child = spawn(program, args, { stdio: ["ignore", log, log], env: { ...process.env, ...env } });
  const ended = once(child, "exit");
  return {
    pid: child.pid,
    log: () => readFileSync(path, "utf8"),
    signal: (signal) => child.kill(signal),
    /** Returns the exit code. */
    async stop(signal = "SIGTERM") {
      child.kill(signal);
      return (await ended)[0];
    },
  };
}
