// Parses a mysql:// URL. The driver's own parser would ignore most spellings of "use TLS", and lets a URL set any option.

import { readFileSync, statSync } from "node:fs";
import { ConfigError, messageOf } from "../../base/errors.js";
import { quote, suggestFrom } from "../../base/suggest.js";

/** What is checked of the server's certificate: nothing, who signed it, or also whether it names the host. */
export type TlsMode = "off" | "unverified" | "signer" | "host";

export interface MysqlAddress {
  host: string;
  port: number;
  socketPath?: string;
  user: string;
  password: string;
  database: string;
  /** Absent if the URL does not say. TLS is then used only if the server demands it. */
  tls?: TlsMode;
  files: { ca?: Buffer; cert?: Buffer; key?: Buffer };
  /** Whether the server's key for the password may be fetched without TLS, where someone in between could replace it. */
  mayFetchKey: boolean;
}

/** What one option asks for. `on` leaves it to another option to say how much is checked. */
type TlsChoice = TlsMode | "on";

const MODES: Record<string, TlsChoice> = {
  disabled: "off",
  disable: "off",
  noverify: "unverified",
  verifyca: "signer",
  verifyidentity: "host",
  verifyfull: "host",
  ...Object.fromEntries(["preferred", "prefer", "required", "require"].map((name) => [name, "on"])),
};
const SWITCH: Record<string, TlsChoice> = { true: "on", 1: "on", false: "off", 0: "off" };

/** The options that choose TLS in MySQL's client, JDBC, Prisma, Go and mysql2, with their values. */
const TLS_OPTIONS: Record<string, Record<string, TlsChoice | undefined>> = {
  sslmode: MODES,
  sslaccept: { strict: "host", acceptinvalidcerts: "unverified" },
  usessl: SWITCH,
  requiressl: { true: "on", false: undefined },
  tls: { ...SWITCH, preferred: "on", skipverify: "unverified" },
  ssl: { ...SWITCH, "{}": "on", '{"rejectunauthorized":true}': "host", '{"rejectunauthorized":false}': "unverified" },
};
const FILE_OPTIONS = ["sslca", "sslrootcert", "sslcert", "sslkey"];
const OTHER_OPTIONS = ["socket", "socketpath", "unixsocket", "user", "password", "allowpublickeyretrieval"];
/** Other clients' options for what Tidelock sets itself. */
const IGNORED = `charset characterencoding useunicode collation timezone servertimezone loc parsetime connectionlimit
  pooltimeout connecttimeout sockettimeout reconnect autoreconnect pool encoding`.split(/\s+/);
const MAX_FILE_BYTES = 2 ** 22;
const LOOPBACK = /^(localhost|127(\.\d+){3}|::1)$/i;

const normalized = (text: string) => text.toLowerCase().replace(/[-_\s]/g, "");

function readPem(path: string | undefined): Buffer | undefined {
  try {
    if (path && statSync(path).size > MAX_FILE_BYTES) throw new Error("it is too large for a certificate");
    return path ? readFileSync(path) : undefined;
  } catch (error) {
    throw new ConfigError(`The URL names the file ${quote(path ?? "")}, which cannot be read: ${messageOf(error)}.`);
  }
}

function tlsModeOf(options: [name: string, value: string][]): TlsMode | undefined {
  const choices = options.flatMap(([name, value]) => {
    const values = TLS_OPTIONS[normalized(name)];
    if (values && !Object.hasOwn(values, normalized(value)))
      throw new ConfigError(`Tidelock does not know ${name}=${value} in a MySQL URL. For TLS, use ssl-mode=REQUIRED.`);
    return values?.[normalized(value)] ?? [];
  });
  if (choices.includes("off") && choices.some((choice) => choice !== "off"))
    throw new ConfigError("The MySQL URL turns TLS both on and off. Keep one of its options.");
  const [mode, otherMode] = new Set(choices.filter((choice) => choice !== "on"));
  if (otherMode)
    throw new ConfigError("The MySQL URL's options disagree on how the server's certificate is checked. Keep one.");
  return mode ?? (choices.length ? "host" : undefined);
}

function parse(location: string): URL {
  const url = URL.canParse(location) ? new URL(location) : undefined;
  if (url && !url.hash && !url.pathname.includes("@") && !url.host.includes(",")) return url;
  throw new ConfigError(
    "A MySQL URL is mysql://user:password@host:port/database, with one host. In the password, write # as %23, / as %2F and ? as %3F.",
  );
}

function decoded(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw new ConfigError("In a MySQL URL, write % as %25.");
  }
}

export function readMysqlUrl(location: string): MysqlAddress {
  const url = parse(location);
  const given = [...url.searchParams];
  const known = [...Object.keys(TLS_OPTIONS), ...FILE_OPTIONS, ...OTHER_OPTIONS, ...IGNORED];
  for (const [name] of given.filter(([each]) => !known.includes(normalized(each))))
    throw new ConfigError(
      `Tidelock cannot honour ${quote(name)} in a MySQL URL. Remove it.${suggestFrom(name, ["ssl-mode", "ssl-ca", "ssl-cert", "ssl-key", "socket"], "It takes")}`,
    );
  const option = (...names: string[]) => given.find(([name]) => names.includes(normalized(name)))?.[1];
  const database = decoded(url.pathname.slice(1));
  if (!database) throw new ConfigError("The MySQL URL names no database. End it with one, as in mysql://…/shop.");
  const [certificate, key] = [option("sslcert"), option("sslkey")];
  // With no key beside it, Prisma's `sslcert` is the server's certificate.
  const ca = option("sslca", "sslrootcert") ?? (key ? undefined : certificate);
  const host = decoded(url.hostname).replace(/^\[|\]$/g, "") || "localhost";
  return {
    host,
    port: Number(url.port || 3306),
    socketPath: option("socket", "socketpath", "unixsocket"),
    user: decoded(url.username) || (option("user") ?? ""),
    password: decoded(url.password) || (option("password") ?? ""),
    database,
    tls: tlsModeOf(given) ?? (ca || key ? "host" : undefined),
    files: { ca: readPem(ca), cert: readPem(key && certificate), key: readPem(key) },
    mayFetchKey: LOOPBACK.test(host) || option("allowpublickeyretrieval") === "true",
  };
}
