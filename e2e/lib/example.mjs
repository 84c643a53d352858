// The Kustomize base in examples/gitops, made to work where nothing can be pulled or fetched.
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { ROOT } from "./processes.mjs";
import { AUDIENCE, JWKS } from "./resources.mjs";

export function edit(path, change) {
  writeFileSync(path, change(readFileSync(path, "utf8")));
}

/** Copies the base into a folder, with the tests' audience and keys, and their image of the same server. */
export function copyExample(folder) {
  cpSync(join(ROOT, "examples/gitops/base"), folder, { recursive: true });
  const issuer = `  audiences: [${AUDIENCE}]\n  jwks: {inline: '${JSON.stringify(JWKS)}'}\n`;
  edit(join(folder, "auth.yaml"), (text) => text + issuer);
  edit(join(folder, "backend.yaml"), (text) =>
    text.replace(/image: .*\n.*args: .*/, "image: localhost/everything:e2e"),
  );
  return folder;
}
