// Real MCP servers that can be killed and started again on the same port.
import { join } from "node:path";
import { request } from "../../lib/http.mjs";
import { ROOT, freePort, start } from "../../lib/processes.mjs";
import { eventually } from "../../lib/wait.mjs";

export const python = (major) => join(process.env.CACHE, `python-sdk${major}/bin/python`);

/** `launch` is given the port. */
export async function restartable(launch) {
  const port = freePort();
  let running;
  const server = {
    origin: `http://127.0.0.1:${port}`,
    url: `http://127.0.0.1:${port}/mcp`,
    kill: () => running.stop("SIGKILL"),
    async start() {
      running = launch(port);
      await eventually(() => request(server.origin));
    },
  };
  await server.start();
  return server;
}

export const startPython = (name) =>
  restartable((port) => start(name, python(2), [join(import.meta.dirname, "../python/server.py"), port, name]));

export function startEverything() {
  const program = join(ROOT, "e2e/node_modules/@modelcontextprotocol/server-everything/dist/index.js");
  return restartable((port) => start("everything", process.execPath, [program, "streamableHttp"], { PORT: port }));
}
