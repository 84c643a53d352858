// A real Keycloak, and its admin API. It is slow to start, so start one for a file and give each test its own clients or realm.
import assert from "node:assert/strict";
import { cpSync } from "node:fs";
import { join } from "node:path";
import { request } from "../../lib/http.mjs";
import { freePort, start, tempDir } from "../../lib/processes.mjs";
import { eventually } from "../../lib/wait.mjs";
import { REDIRECT_URL } from "./clients.mjs";

/** The password of every user, and the secret of every client. */
export const PASSWORD = "open-sesame";

async function checked(answer) {
  if (!answer.ok) throw new Error(`${answer.url}: ${answer.status} ${await answer.text()}`);
  return answer;
}

async function tokens(issuer, form) {
  const answer = await fetch(`${issuer}/protocol/openid-connect/token`, { method: "POST", body: new URLSearchParams(form) });
  return (await checked(answer)).json();
}

export async function startKeycloak() {
  const [home, data, port] = [join(process.env.CACHE, "keycloak"), tempDir(), freePort()];
  // e2e/bin/install has made a database with an administrator. Each run works on a copy.
  cpSync(join(home, "data/h2"), data, { recursive: true });
  const keycloak = start("keycloak", join(home, "bin/kc.sh"), ["start", "--optimized"], {
    KC_HTTP_ENABLED: "true",
    KC_HTTP_HOST: "127.0.0.1",
    KC_HTTP_PORT: port,
    KC_HOSTNAME_STRICT: "false",
    KC_CACHE: "local",
    KC_DB_URL: `jdbc:h2:file:${data}/keycloakdb;NON_KEYWORDS=VALUE`,
    JAVA_OPTS_KC_HEAP: "-Xmx1g",
    JAVA_OPTS_APPEND: "-XX:TieredStopAtLevel=1",
  });
  const url = `http://127.0.0.1:${port}`;
  const master = `${url}/realms/master`;
  await eventually(async () => assert.equal(await request(master).then(({ status }) => status, String), 200, keycloak.log()), 300);

  const logIn = () => tokens(master, { grant_type: "password", client_id: "admin-cli", username: "admin", password: "admin" });
  let administrator = await logIn();

  /** Calls the admin API below /admin/realms. Returns the id of what it created, or else the answer's JSON, if any. */
  async function admin(method, path, body) {
    const send = () => {
      const headers = { authorization: `Bearer ${administrator.access_token}`, "content-type": "application/json" };
      return fetch(`${url}/admin/realms${path}`, { method, headers, body: JSON.stringify(body) });
    };
    let answer = await send();
    // An administrator's token lasts a minute.
    if (answer.status === 401) {
      administrator = await logIn();
      answer = await send();
    }
    const text = await (await checked(answer)).text();
    return answer.headers.get("location")?.split("/").at(-1) ?? (text ? JSON.parse(text) : undefined);
  }

  async function createRealm(name) {
    await admin("POST", "", { realm: name, enabled: true });
    return realm(`${url}/realms/${name}`, (method, path, body) => admin(method, `/${name}${path}`, body));
  }
  return { url, createRealm };
}

function realm(issuer, admin) {
  const roles = (names) => Promise.all(names.map((name) => admin("GET", `/roles/${name}`)));
  return {
    issuer,
    /** As above, below this realm. */
    admin,
    roles,
    /** The token endpoint's answer to a confidential client. */
    tokens: (clientId, form) => tokens(issuer, { client_id: clientId, client_secret: PASSWORD, ...form }),

    /** Each of these three returns the new object's id. */
    addClient: (clientId, fields) => admin("POST", "/clients", { clientId, secret: PASSWORD, redirectUris: [REDIRECT_URL], ...fields }),
    addScope: (name, attributes) => admin("POST", "/client-scopes", { name, protocol: "openid-connect", attributes }),
    async addUser(username, { groups = [], roles: names = [] } = {}) {
      const profile = { username, email: `${username}@example.com`, firstName: username, lastName: "Test", enabled: true };
      const id = await admin("POST", "/users", { ...profile, groups, credentials: [{ type: "password", value: PASSWORD }] });
      await admin("POST", `/users/${id}/role-mappings/realm`, await roles(names));
      return id;
    },

    /** Adds a mapper to a client scope, by default for access tokens only. Returns its path in the admin API. */
    async addMapper(scope, protocolMapper, config) {
      const mappers = `/client-scopes/${scope}/protocol-mappers/models`;
      const mapper = { name: `${protocolMapper} ${Object.values(config)[0]}`, protocol: "openid-connect", protocolMapper };
      return `${mappers}/${await admin("POST", mappers, { ...mapper, config: { "access.token.claim": "true", ...config } })}`;
    },
  };
}

/** Goes through Keycloak's sign-in and consent pages as a browser would. Returns the URL that it is sent back to. */
export async function signIn(url, username) {
  const [cookies, { origin }] = [new Map(), url];
  let form;
  for (let pages = 0; url.origin === origin; pages += 1) {
    const headers = { cookie: [...cookies.values()].join("; ") };
    const answer = await fetch(url, { redirect: "manual", headers, method: form ? "POST" : "GET", body: form });
    for (const cookie of answer.headers.getSetCookie()) cookies.set(cookie.split("=")[0], cookie.split(";")[0]);
    const page = await answer.text();
    if (answer.status >= 400 || pages > 10) throw new Error(`${url}: ${page}`);
    const action = /<form [^>]*action="([^"]+)"/.exec(page)?.[1].replaceAll("&amp;", "&");
    const consent = /name="code" value="([^"]+)"/.exec(page)?.[1];
    form = action && new URLSearchParams(consent ? { code: consent, accept: "Yes" } : { username, password: PASSWORD });
    url = new URL(answer.headers.get("location") ?? action, url);
  }
  return url;
}
