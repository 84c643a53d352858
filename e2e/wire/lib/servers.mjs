// The Python SDK's environments, and its server.
import { join } from "node:path";
import { restartable } from "../../lib/mcp.mjs";
import { start } from "../../lib/processes.mjs";

export const python = (major) => join(process.env.CACHE, `python-sdk${major}/bin/python`);

export const startPython = (name) =>
  restartable((port) => start(name, python(2), [join(import.meta.dirname, "../python/server.py"), port, name]));
