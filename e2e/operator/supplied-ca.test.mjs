// The config stream under a CA or a certificate from a Secret, in the forms that cert-manager writes.
import assert from "node:assert/strict";
import { X509Certificate } from "node:crypto";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { connect } from "node:tls";
import { CHART, helm } from "../lib/chart.mjs";
import { request } from "../lib/http.mjs";
import { authority, prepare, ready, startGateway, startOperator } from "../lib/install.mjs";
import { apply, get } from "../lib/kube.mjs";
import { run, tempDir } from "../lib/processes.mjs";
import { SYSTEM, secret } from "../lib/resources.mjs";
import { consistently, eventually } from "../lib/wait.mjs";

const folder = tempDir();
const openssl = (line) => run("openssl", line.split(" "), { cwd: folder });
const RSA = "genrsa -traditional -out KEY 2048";
const ECDSA = "ecparam -name prime256v1 -genkey -noout -out KEY";

/** Makes a certificate, and returns the data of its Secret. With `dnsName` it is a server's, and otherwise a CA. */
async function certificate(name, { key = ECDSA, issuer, dnsName } = {}) {
  await openssl(key.replace("KEY", `${name}.key`));
  const extensions = dnsName
    ? `-addext basicConstraints=critical,CA:FALSE -addext subjectAltName=DNS:${dnsName}`
    : "-addext basicConstraints=critical,CA:TRUE";
  const signer = issuer ? ` -CA ${issuer}.crt -CAkey ${issuer}.key` : "";
  await openssl(`req -x509 -days 2 -key ${name}.key -out ${name}.crt -subj /CN=${name} ${extensions}${signer}`);
  const read = (file) => readFileSync(join(folder, file), "utf8");
  return { "tls.crt": read(`${name}.crt`), "tls.key": read(`${name}.key`), "ca.crt": read(`${issuer ?? name}.crt`) };
}

const supply = (data) => apply({ ...secret(`${SYSTEM}/supplied`, data), type: "kubernetes.io/tls" });

await prepare();
const operator = startOperator({ flags: ["--ca-secret=supplied", "--ca-overlap-seconds=8"] });

/** Who issued the operator's certificate. Fails unless `ca` vouches for it. */
async function servedIssuer(ca) {
  const [host, port] = operator.address.split(":");
  const socket = connect({ host, port, ca, servername: "mcpgate-operator", allowPartialTrustChain: true });
  await once(socket, "secureConnect");
  const { issuer } = new X509Certificate(socket.getPeerCertificate().raw);
  socket.destroy();
  return issuer;
}

async function assertGatewayConnects(ca) {
  const gateway = await startGateway([operator], { ca });
  await ready(gateway);
  await gateway.stop("SIGKILL");
}

const first = await certificate("first", { key: RSA });
const root = await certificate("root");

test("the chart passes the Secret's name", async () => {
  assert.match(await helm("template", CHART, "--set=operator.caSecretName=supplied"), /"--ca-secret=supplied"/);
});

test("the operator waits for the Secret, and then makes no CA of its own", async () => {
  await eventually(() => assert.match(operator.log(), /cannot use the Secret supplied: it does not exist/));
  assert.equal((await request(`${operator.admin}/readyz`)).status, 503);
  await supply(first);
  await ready(operator);
  assert.equal(await authority(), first["ca.crt"]);
  await assertGatewayConnects();
  await assert.rejects(get(secret(`${SYSTEM}/mcpgate-ca`)), /not found/);
});

test("a Secret that cannot work is reported, and the last certificate stays", async () => {
  for (const [data, reason] of [
    [{ ...first, "tls.key": root["tls.key"] }, /neither a valid CA.*Signature/],
    [{ ...first, "tls.key": "hunter2" }, /tls.key is not a private key/],
    [{ ...first, "tls.crt": "" }, /it has no tls.crt/],
    [await certificate("misnamed", { issuer: "root", dnsName: "other" }), /nor a certificate for mcpgate-operator.*other/],
  ]) {
    await supply(data);
    await eventually(() => assert.match(operator.log(), reason));
    assert.equal(await servedIssuer(await authority()), "CN=first");
  }
  assert.doesNotMatch(operator.log(), /hunter2|PRIVATE KEY/);
});

test("a new CA is published before it is used, and the old one is dropped after that", async () => {
  const intermediate = await certificate("intermediate", { issuer: "root" });
  await supply(intermediate);
  const both = intermediate["tls.crt"] + first["ca.crt"];
  await eventually(async () => assert.equal(await authority(), both));
  await consistently(async () => assert.equal(await servedIssuer(first["ca.crt"]), "CN=first"), 2);
  await eventually(async () => assert.equal(await servedIssuer(both), "CN=intermediate"));
  await eventually(async () => assert.equal(await authority(), intermediate["tls.crt"]));
  await assertGatewayConnects();
  await assertGatewayConnects(root["ca.crt"]);
});

test("a server certificate is served as it is", async () => {
  await supply(await certificate("server", { issuer: "root", dnsName: "mcpgate-operator" }));
  await eventually(async () => assert.equal(await servedIssuer(root["ca.crt"]), "CN=root"));
  await assertGatewayConnects();
});
