// Running a program in a cgroup with a memory limit, so that the kernel kills it as it would kill a pod.
import { existsSync, mkdirSync, readFileSync, rmdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { randomUUID } from "node:crypto";

const ROOT = "/sys/fs/cgroup";

/** Returns the start of a command line that runs the rest under the cap, and a function that removes the cgroup. */
export function memoryCap(bytes) {
  const isV1 = existsSync(join(ROOT, "memory"));
  const parent = isV1 ? join(ROOT, "memory", /:memory:(.*)/.exec(readFileSync("/proc/self/cgroup", "utf8"))[1]) : ROOT;
  const group = join(parent, `mcpgate-bench-${randomUUID()}`);
  mkdirSync(group);
  writeFileSync(join(group, isV1 ? "memory.limit_in_bytes" : "memory.max"), String(bytes));
  return { command: ["sh", "-c", 'echo 0 >"$0" && exec "$@"', join(group, "cgroup.procs")], remove: () => rmdirSync(group) };
}
