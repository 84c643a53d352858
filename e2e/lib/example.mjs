// The Kustomize base in examples/gitops, made to work where nothing can be pulled or fetched.
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "./processes.mjs";
import { JWKS } from "./resources.mjs";

export function edit(path, change) {
  writeFileSync(path, change(readFileSync(path, "utf8")));
}

/** Copies the base into a folder, with the tests' keys and the tests' image of the same server. */
export function copyExample(folder) {
  cpSync(join(ROOT, "examples/gitops/base"), folder, { recursive: true });
  edit(join(folder, "auth.yaml"), (text) => `${text}  jwks: {inline: '${JSON.stringify(JWKS)}'}\n`);
  edit(join(folder, "backend.yaml"), (text) =>
    text.replace(/image: .*\n.*args: .*/, "image: localhost/everything:e2e"),
  );
  return folder;
}
