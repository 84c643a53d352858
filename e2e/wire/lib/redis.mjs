// A real Redis with a password, whose data outlives it.
import assert from "node:assert/strict";
import { freePort, start, tempDir } from "../../lib/processes.mjs";
import { eventually } from "../../lib/wait.mjs";

export async function startRedis() {
  const [port, folder, password] = [freePort(), tempDir(), "a p@ssword: with/signs"];
  const flags = ["--bind", "127.0.0.1", "--port", port, "--requirepass", password, "--dir", folder, "--save", ""];
  let running;
  const redis = {
    url: `redis://127.0.0.1:${port}`,
    password,
    folder,
    signal: (signal) => running.signal(signal),
    kill: () => running.stop("SIGKILL"),
    async start() {
      running = start("redis", "redis-server", [...flags, "--appendonly", "yes", "--appendfsync", "always"]);
      await eventually(() => assert.match(running.log(), /Ready to accept/));
    },
  };
  await redis.start();
  return redis;
}
