import { setTimeout as sleep } from "node:timers/promises";

export { sleep };

/** Runs `check` until it stops throwing, and returns what it returns. Gives up with its last error. */
export async function eventually(check, seconds = 40) {
  const deadline = Date.now() + seconds * 1000;
  for (;;) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() > deadline) throw error;
      await sleep(150);
    }
  }
}

/** Runs `check` again and again for a while. It must never throw. */
export async function consistently(check, seconds) {
  for (const end = Date.now() + seconds * 1000; Date.now() < end; await sleep(150)) await check();
}
