// Follows docs/tutorial.md in one shell. A command in an `sh` block must succeed, and one in a `console` block must
// print what the page shows, where `…` stands for any text within a line.
import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { test } from "node:test";
import { request } from "../lib/http.mjs";
import { ROOT, tempDir, tempFile } from "../lib/processes.mjs";
import { eventually } from "../lib/wait.mjs";

// The two steps that need a registry use what is installed, if the page asks for the same thing.
const INSTALLERS = `
cargo() {
  [ "$*" = "install --locked --path cli" ] && [ -f cli/Cargo.toml ] || return
  mkdir ~/bin && ln -s "$MCPGATE" ~/bin/mcpgate && PATH=~/bin:$PATH
}
npm() {
  [ "$1" = install ] || { command npm "$@"; return; }
  for package in "\${@:2}"; do
    installed=$(node -p "require('$E2E/node_modules/\${package%@*}/package.json').version")
    [ "$installed" = "\${package##*@}" ] || { echo "the page installs $package, but the tests have $installed"; return 1; }
  done
  ln -s "$E2E/node_modules" node_modules
}`;

/** The page's commands in order, as `{command, shown}`. `shown` is absent for an `sh` block. */
function steps(page) {
  return [...page.matchAll(/^```(sh|console)\n(.*?)^```$/gms)].flatMap(([, language, block]) => {
    if (language === "sh") return [{ command: block }];
    const sessions = block.split(/^\$ /m).slice(1);
    return sessions.map((session) => session.trimEnd().split("\n")).map(([command, ...shown]) => ({ command, shown }));
  });
}

/** Starts bash, and returns a function that runs commands in it and gives the lines that they print. */
function startShell() {
  const env = { ...process.env, HOME: tempDir(), npm_config_update_notifier: "false" };
  const shell = spawn("bash", [], { cwd: ROOT, env, stdio: ["pipe", "pipe", "inherit"] });
  const lines = createInterface({ input: shell.stdout })[Symbol.asyncIterator]();
  const END = "end of the step";
  return async (commands, { mustSucceed }) => {
    shell.stdin.write(`set ${mustSucceed ? "-e" : "+e"}; source ${tempFile(commands)} </dev/null 2>&1; echo; echo ${END}\n`);
    const printed = [];
    for (;;) {
      const { value, done } = await lines.next();
      assert.ok(!done, `${commands}\nfailed:\n${printed.join("\n")}`);
      if (value === END) return printed.join("\n").trimEnd().split("\n");
      printed.push(value);
    }
  };
}

function matches(shown, line) {
  const literals = shown.split("…").map((text) => text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&"));
  return new RegExp(`^${literals.join(".*")}$`).test(line);
}

const listens = (port) => request(`http://127.0.0.1:${port}/`).then(Boolean, () => false);

test("the tutorial's commands print what the page shows", async () => {
  const all = steps(readFileSync(join(ROOT, "docs/tutorial.md"), "utf8"));
  assert.ok(all.some(({ shown }) => shown?.join().includes("Access denied")));
  const run = startShell();
  await run(INSTALLERS, { mustSucceed: true });

  for (const { command, shown } of all) {
    const check = async () => {
      const printed = await run(command, { mustSucceed: !shown });
      if (!shown) return;
      const masked = printed.map((line, index) => (index < shown.length && matches(shown[index], line) ? shown[index] : line));
      assert.deepEqual(masked, shown, `${command}\nprinted:\n${printed.join("\n")}`);
    };
    // A reader is slower than the programs that the page starts. Only commands that change nothing are repeated.
    await (/^(curl|grep) /.test(command) ? eventually(check) : check());
    if (command.includes("node server.mjs")) await eventually(async () => assert.ok(await listens(3001)));
  }
  await eventually(async () => assert.deepEqual([await listens(3001), await listens(8080)], [false, false]));
});
