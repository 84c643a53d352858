"""Runs .ci/run and e2e/bin/install in a copy of the checkout whose slow programs are stand-ins."""

import shutil
import subprocess
import tempfile
import unittest
from pathlib import Path

ROOT = Path(__file__).parents[2]
SECONDS = 120


class Checkout(unittest.TestCase):
    def setUp(self) -> None:
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))
        for name in [".ci", "e2e/bin", "e2e/tools"]:
            shutil.copytree(ROOT / name, self.folder / name)
        self.path = f"{self.folder}/stand-ins:/usr/bin:/bin"

    def stand_in(self, name: str, body: str = "") -> None:
        """Makes a program that notes its call and then runs `body`. A bare name goes on PATH."""
        file = self.folder / (name if "/" in name else f"stand-ins/{name}")
        file.parent.mkdir(exist_ok=True)
        file.write_text(f'#!/bin/bash\ncd "{self.folder}"\necho {name} "$@" >>calls\n{body}\n')
        file.chmod(0o755)

    def calls(self) -> list[str]:
        return (self.folder / "calls").read_text().splitlines()

    def start(self, *command: str) -> subprocess.Popen[str]:
        environment = {"PATH": self.path, "MCPGATE_E2E_CACHE": str(self.folder / "cache")}
        return subprocess.Popen(
            command, cwd=self.folder, env=environment, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT
        )

    def finish(self, process: subprocess.Popen[str]) -> tuple[int, str]:
        output, _ = process.communicate(timeout=SECONDS)
        return process.returncode, output


def wait_for(file: str) -> str:
    return f"timeout {SECONDS} sh -c 'until [ -e {file} ]; do sleep 0.05; done'"


class CiRun(Checkout):
    def run_ci(self, builds: str, cargo: str = "", e2e: str = "") -> tuple[int, str]:
        for name, body in {"e2e/bin/install": builds, "cargo": cargo, "e2e/run": e2e}.items():
            self.stand_in(name, body)
        for name in ["rustfmt", "scripts/lint", "scripts/lint-fuzz"]:
            self.stand_in(name)
        return self.finish(self.start(".ci/run"))

    def test_the_builds_overlap_the_steps_and_are_waited_for(self) -> None:
        status, output = self.run_ci(f"{wait_for('tested')}; sleep 0.5; touch built", e2e="touch tested")
        self.assertEqual(status, 0, output)
        self.assertTrue((self.folder / "built").exists())
        steps = [call for call in self.calls() if not call.startswith("e2e/bin/install")]
        self.assertEqual(steps[-3:], ["cargo test --workspace", "scripts/lint", "e2e/run"])

    def test_a_failed_build_fails_the_run_and_shows_its_log(self) -> None:
        for wait in ["", f"{wait_for('tested')}; sleep 0.5;"]:
            (self.folder / "tested").unlink(missing_ok=True)
            status, output = self.run_ci(f"{wait} echo no such module >&2; exit 3", e2e="touch tested")
            self.assertEqual(status, 3)
            self.assertIn("no such module\n==> the background builds failed", output)

    def test_a_failed_step_ends_the_run_and_the_builds(self) -> None:
        compiler = f"flock compiling sh -c 'touch started; sleep {2 * SECONDS}'; true"
        status, _ = self.run_ci(compiler, cargo=f"{wait_for('started')}; exit 4")
        self.assertEqual(status, 4)
        self.assertNotIn("e2e/run", self.calls())
        self.assertEqual(self.finish(self.start("flock", "--wait", "60", "compiling", "true")), (0, ""))


class Install(Checkout):
    def test_installs_at_once_build_a_program_once_and_all_wait_for_it(self) -> None:
        self.stand_in("go", "sleep 1; touch built")
        installs = [self.start("sh", "-c", "e2e/bin/install helm && test -e built") for _ in range(3)]
        self.assertEqual([self.finish(install)[0] for install in installs], [0, 0, 0])
        self.assertEqual(len(self.calls()), 1)

    def test_a_failed_build_is_not_taken_for_done(self) -> None:
        self.stand_in("go", "exit 5")
        self.stand_in("sleep")
        self.assertEqual([self.finish(self.start("e2e/bin/install", "helm"))[0] for _ in range(2)], [5, 5])

    def test_a_linter_comes_from_path_or_from_micromamba_or_is_asked_for(self) -> None:
        (self.folder / "stand-ins").mkdir()
        for name in ["bash", "dirname", "env", "flock", "ln", "mkdir", "realpath", "rm"]:
            (self.folder / "stand-ins" / name).symlink_to(shutil.which(name) or name)
        self.path = f"{self.folder}/stand-ins"
        self.stand_in("actionlint")
        status, output = self.finish(self.start("e2e/bin/install", "actionlint", "cargo-deny"))
        self.assertEqual(status, 1)
        self.assertRegex(output, "^install: cargo-deny is not on PATH.*cargo install.*micromamba")

        self.stand_in("micromamba")
        self.assertEqual(self.finish(self.start("e2e/bin/install", "actionlint", "cargo-deny"))[0], 0)
        self.assertRegex("\n".join(self.calls()), r"\Amicromamba create .* conda-forge cargo-deny=\S+\Z")
