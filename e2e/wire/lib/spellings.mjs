// Seeded generators of the ways to write one value. Each takes `random` and returns one spelling.
import { createHash } from "node:crypto";

/** `pick` chooses among its arguments, and `chance` is true with that probability. A seed always gives the same sequence. */
export function seeded(seed) {
  let draws = 0;
  const next = () => createHash("sha256").update(`${seed} ${++draws}`).digest().readUInt32BE() / 2 ** 32;
  return { pick: (...choices) => choices[Math.floor(next() * choices.length)], chance: (probability) => next() < probability };
}

const someLetters = (random, text, probability, change) => text.replace(/[a-z]/g, (letter) => (random.chance(probability) ? change(letter) : letter));
const anyCase = (random, text) => someLetters(random, text, random.pick(0, 0.5, 1), (letter) => letter.toUpperCase());
const padded = (random, text) => (random.chance(0.25) ? random.pick(" ", "\t", "\n", "\u00a0", "") + text + random.pick(" ", "\n", "") : text);
const percentEncoded = (character) => `%${character.charCodeAt(0).toString(16)}`;

/** Mostly the key itself. Go's encoding/json also takes the long s for an s. */
export const key = (random, name) => (random.chance(0.75) ? name : random.pick(anyCase(random, name), name.replace("s", "ſ")));

export function truth(random) {
  if (random.chance(0.3)) return random.pick(true, 1, JSON.rawJSON("1.0"), JSON.rawJSON("1e0"), 2, -1, [true], { value: true });
  return truthAsText(random);
}

export const truthAsText = (random) => padded(random, anyCase(random, random.pick("true", "true", "t", "yes", "y", "on", "1", "1.0", '"true"')));

export function falsehood(random) {
  if (random.chance(0.3)) return random.pick(false, 0, JSON.rawJSON("0.0"), JSON.rawJSON("-0"), JSON.rawJSON("1e-999"), [], "");
  return padded(random, anyCase(random, random.pick("false", "false", "f", "no", "n", "off", "0", "0.0")));
}

/** One half. */
export function half(random) {
  const json = random.pick("0.5", "0.50", "5e-1", "0.05E+1", "0.50000000000000000001", "0.49999999999999999999");
  return random.chance(0.3) ? JSON.rawJSON(json) : padded(random, random.pick(json, json, ".5", "+.5", "00.5", "0.5_0", "5_0e-2", "1/2", "0x.8p0"));
}

export function integer(random, value) {
  const digits = String(value);
  const json = random.pick(digits, `${digits}.0`, `${digits}e0`, `${digits}0E-1`, `${digits}.0000000000000000001`);
  if (random.chance(0.25)) return random.pick(JSON.rawJSON(json), JSON.rawJSON(json), [value], value === 1);
  const texts = [json, digits, `+${digits}`, `00${digits}`, `0_${digits}`, [...digits].join("_"), `${digits}.`, `${digits}.00`, `0x${value.toString(16)}`];
  return padded(random, random.pick(...texts));
}

/** An object or an array as it is, or as JSON in a string, once or twice over. */
export function container(random, value) {
  const text = padded(random, JSON.stringify(value));
  return random.pick(value, value, value, text, text, text.replace("f", "\\u0066"), JSON.stringify(text), [value]);
}

/** The hash in the second address of a tool that belongs to a FastMCP app. */
export const appHash = (app, name) => createHash("sha256").update(`${app}\0${name}`).digest("hex").slice(0, 12);

export function toolName(random, app, name) {
  const hash = appHash(app, name);
  const prefix = random.pick("", "", `__${hash}_`, `__${hash}_`, `${hash}_`, `__${hash.toUpperCase()}_`, `__${hash}___${hash}_`, `${app}_`);
  return padded(random, prefix + (random.chance(0.7) ? name : anyCase(random, name)));
}

/** A `_meta` that asks FastMCP for a version. */
export const versionMeta = (random, version) => ({
  [key(random, "fastmcp")]: { [key(random, "version")]: random.pick(version, version, `v${version}`, `${version}.0`, ` ${version}`, `0${version}`, Number(version)) },
});

/** `SCHEME://HOST/FOLDER/k`, with a few of its parts written as a WHATWG parser, or a server that decodes, would also take them. */
export function uri(random, scheme, host, folder) {
  const part = (plain, ...odd) => (random.chance(0.22) ? random.pick(...odd) : plain);
  const authority = host
    ? part("//", "", "/", "///", "\\\\", "/\\") +
      part("", "u@", "u:p@", "@") +
      part(host, host.toUpperCase(), host.replace(".", "%2e"), host.replace(".", "。"), host.replace("h", "ｈ"), `${host}.`, `\u00ad${host}`) +
      part("", ":443", ":", ":0443") +
      part("/", "\\", "//")
    : part("///", "", "", "/", "////", "//localhost/", "//LOCALHOST/", "\\\\\\", "\\");
  return [
    part("", " ", "\t"),
    part(scheme, scheme.toUpperCase()),
    ":",
    authority,
    part("", "./", "%2e/", "public/../", "public/%2E%2e/", "public/..%2F", "public\\..\\", ".%2F"),
    part(folder, someLetters(random, folder, 0.5, percentEncoded), anyCase(random, folder), `${folder[0]}\n${folder.slice(1)}`),
    part("/", "\\", "//", "/./", "%2F", "%2f/"),
    "k",
    part("", "?a=b", "#a", " ", "/"),
  ].join("");
}
