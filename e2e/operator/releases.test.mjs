// The operator takes over a cluster that an earlier release left: its Secrets, its resources and its clients' ids.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { prepare, ready, startGateway, startOperator } from "../lib/install.mjs";
import { api, collectionOf, condition, get, kubectl, kubectlOn, remove } from "../lib/kube.mjs";
import { RELEASES, replay, startBackends } from "../lib/releases.mjs";

await prepare("team");
const seen = await startBackends();

for (const { name, folder } of RELEASES) {
  const read = (file) => JSON.parse(readFileSync(join(folder, file), "utf8"));

  test(`today's CRDs accept every field of release ${name}`, () =>
    kubectl("create", "--dry-run=server", "--validate=strict", "-f", join(folder, "resources.yaml")));

  test(`the Secrets, resources and sealed ids of release ${name} go on working`, async (t) => {
    const { items } = read("cluster.json");
    const resources = items.filter(({ status }) => status);
    await kubectlOn(items, "create", "--validate=strict");
    for (const { status, ...resource } of resources) {
      // The stored status is of an earlier generation, so that only a new one satisfies the test.
      const stale = { ...status, conditions: status.conditions.map((it) => ({ ...it, observedGeneration: 0 })) };
      const path = `${collectionOf(resource)}/${resource.metadata.name}/status?fieldValidation=Strict`;
      await api(path, "PATCH", { status: stale });
    }

    const operator = startOperator({ flags: ["--session-key-rotation-days=0"] });
    const ca = items.find(({ kind }) => kind === "ConfigMap").data["ca.crt"];
    const gateway = await startGateway([operator], { ca });
    t.after(async () => {
      await Promise.all([gateway, operator].map((half) => half.stop("SIGKILL")));
      await remove(...items);
    });
    await ready(gateway);
    for (const resource of resources) await condition(resource, "Ready", "True");
    await replay(gateway, read("requests.json"), seen);

    // A rollback needs the same keys, where that release looks for them.
    const keys = ({ data }) => {
      const { key, sealing } = JSON.parse(Buffer.from(data["v1.json"], "base64"));
      return key ?? sealing.material;
    };
    for (const secret of items.filter(({ kind }) => kind === "Secret")) {
      assert.ok(keys(await get(secret)) === keys(secret), `${secret.metadata.name} has another key`);
    }
  });
}
