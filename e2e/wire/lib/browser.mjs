// Headless Chromium, which can resolve no name but localhost.
import { join } from "node:path";
import { chromium } from "playwright-core";
import { run } from "../../lib/processes.mjs";

export async function startBrowser() {
  const executablePath = (await run("sh", ["-c", "command -v chromium"])).trim();
  const args = ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost"];
  const browser = await chromium.launch({ executablePath, args });
  return {
    close: () => browser.close(),
    /** A tab in a new profile, which lasts as long as the test `t`. It accepts the tests' self-signed certificates. */
    async newPage(t) {
      const context = await browser.newContext({ ignoreHTTPSErrors: true, viewport: { width: 900, height: 760 } });
      context.setDefaultTimeout(60_000);
      t.after(() => context.close());
      return context.newPage();
    },
  };
}

/** Saves the page, light and dark, if SCREENSHOTS names a folder. */
export async function screenshot(page, name) {
  if (!process.env.SCREENSHOTS) return;
  for (const colorScheme of ["dark", "light"]) {
    await page.emulateMedia({ colorScheme });
    await page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}-${colorScheme}.png`), fullPage: true });
  }
}
