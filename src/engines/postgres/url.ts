import { ConfigError, messageOf } from "../../base/errors.js";

/** A parsed `postgres://` URL, which may have been written for psql or for Prisma. */
export interface PostgresUrl {
  /** For the driver. */
  url: string;
  /** From `schema` or `search_path`, which the driver would ignore. */
  searchPath?: string[];
  /** Whether the URL or the environment has any TLS option. */
  namesTls: boolean;
  /** From `target_session_attrs`: the kind of server that each connection must reach. */
  sessionTarget?: string;
  bindsChannel: boolean;
}

const SESSION_TARGETS = ["read-write", "read-only", "primary", "standby"];
/** libpq's options that demand a protection which the driver would silently go without. */
const UNSUPPORTED = /^(gssencmode=require|(require_auth|requirepeer|sslcrl|sslcrldir)=.+)$/;

const PARTS = /^([^:]+:\/\/)(?:(.*)@)?([^/?]*)(\/[^?]*)?(?:\?(.*))?$/s;

/** The URL for a message, with these options changed and any password redacted. */
export function shownUrl(url: string, changes: Record<string, string | undefined> = {}): string {
  const [, , user, host = "", path = "", query] = PARTS.exec(url) ?? [];
  const options = new URLSearchParams(query);
  for (const [name, value] of Object.entries(changes))
    value === undefined ? options.delete(name) : options.set(name, value);
  for (const secret of ["password", "sslpassword"]) if (options.has(secret)) options.set(secret, "***");
  const who = user === undefined ? "" : `${user.replace(/:.*/s, ":***")}@`;
  return `postgres://${who}${host}${path}${options.size ? `?${options}` : ""}`;
}

/** Converts psql's keyword form, `host=… dbname=…`, to a URL. */
function urlForKeywords(text: string): string | undefined {
  const pairs = [...text.matchAll(/(?:^|\s)(\w+)\s*=\s*('(?:[^'\\]|\\.)*'|\S*)/g)].map(([, name = "", value = ""]) => [
    name,
    value.replace(/^'|'$/g, ""),
  ]);
  const {
    host = "localhost",
    port,
    dbname = "",
    user,
    password,
    ...rest
  } = Object.fromEntries(pairs) as Record<string, string>;
  if (!/^\s*(host|dbname|user|port)\s*=/.test(text)) return undefined;
  const who = user ? `${encodeURIComponent(user)}${password ? ":***" : ""}@` : "";
  return shownUrl(
    `postgres://${who}${encodeURIComponent(host)}${port ? `:${port}` : ""}/${encodeURIComponent(dbname)}`,
    rest,
  );
}

export function readPostgresUrl(location: string): PostgresUrl {
  const [, scheme, user, host = "", path = "", query] = PARTS.exec(location) ?? [];
  if (user && /[#/?]/.test(user) && !/\?.*=/s.test(user)) {
    const escapes = [...new Set(user.match(/[#/?]/g))].map((sign) => `${sign} as ${encodeURIComponent(sign)}`);
    throw new ConfigError(
      `The password in the PostgreSQL URL must be percent-encoded: write ${escapes.join(" and ")}.`,
    );
  }
  if (host.includes(","))
    throw new ConfigError(
      `The URL names several hosts, and Tidelock takes one. Use ${shownUrl(location.replace(host, host.replace(/,.*/, "")))}`,
    );
  const options = new URLSearchParams(query);
  const [unsupported] = [...options].find((option) => UNSUPPORTED.test(option.join("="))) ?? [];
  if (unsupported)
    throw new ConfigError(
      `Tidelock cannot honour ${unsupported} in a PostgreSQL URL. To connect without it, use ${shownUrl(location, { [unsupported]: undefined })}`,
    );
  const target = options.get("target_session_attrs") ?? process.env.PGTARGETSESSIONATTRS ?? "any";
  if (![...SESSION_TARGETS, "any", "prefer-standby"].includes(target))
    throw new ConfigError(`target_session_attrs must be one of any, prefer-standby, ${SESSION_TARGETS.join(", ")}.`);
  const named = options.get("schema");
  const listed = options
    .get("search_path")
    ?.split(",")
    .map((each) => each.trim().replace(/^"(.*)"$/, "$1"));
  const mode = options.get("sslmode") ?? "";
  // Today's driver verifies the certificate and the host name in all these modes. A later one may not, so be explicit.
  if (["prefer", "require", "verify-ca"].includes(mode) && options.get("uselibpqcompat") !== "true")
    options.set("sslmode", "verify-full");
  if (options.get("sslrootcert") === "system") {
    options.delete("sslrootcert");
    options.set("sslmode", "verify-full");
  }
  const database = options.has("dbname") ? `/${encodeURIComponent(options.get("dbname") ?? "")}` : path;
  const isUntouched = database === path && options.toString() === new URLSearchParams(query).toString();
  return {
    url: isUntouched ? location : `${scheme}${user === undefined ? "" : `${user}@`}${host}${database}?${options}`,
    searchPath: named ? [named] : listed,
    sessionTarget: SESSION_TARGETS.find((each) => each === target),
    bindsChannel: ["require", "prefer"].includes(options.get("channel_binding") ?? ""),
    namesTls: [...options.keys()].some((name) => /^ssl(mode|rootcert|cert)?$/.test(name)) || !!process.env.PGSSLMODE,
  };
}

export const withVerifiedTls = (url: string): string => `${url}${url.includes("?") ? "&" : "?"}sslmode=verify-full`;

/** Whether PostgreSQL or PgBouncer refused the connection because it lacks TLS. */
export const demandsTls = (error: unknown): boolean =>
  /no encryption|SSL off|SSL.*required|TLS.*required|insecure/i.test(messageOf(error));

/** Advice for a failure to connect. Tidelock never weakens a TLS check by itself: it shows the URL that would. */
export function connectionAdvice(location: string, error: unknown): string {
  const message = messageOf(error);
  if (/Hostname\/IP does not match/.test(message) && location.includes("sslrootcert="))
    return `To check the certificate but not the host's name, use ${shownUrl(location, { sslmode: "verify-ca", uselibpqcompat: "true" })}`;
  if (/certificate/i.test(message)) {
    const unchecked = shownUrl(location, { sslmode: "no-verify", sslrootcert: undefined, uselibpqcompat: undefined });
    return `To trust that certificate, add sslrootcert=FILE to the URL. To encrypt without checking who answers, use ${unchecked}`;
  }
  if (/does not support SSL/.test(message))
    return `To connect without encryption, use ${shownUrl(location, { sslmode: "disable" })}`;
  if (demandsTls(error) && /sslmode=disable/.test(location))
    return `If the server demands TLS, use ${shownUrl(location, { sslmode: "verify-full" })}`;
  const hasAnswered = /database|role|password|pg_hba|SSL|parameter|target_session/i.test(message);
  return `Check ${hasAnswered ? "the database, the user and the options in the URL" : "the address, and that the server runs"}.`;
}

/** For a location in JDBC's, SQLAlchemy's or psql's form: the URL that it means, with its password redacted. */
export const postgresUrlMeantBy = (location: string): string | undefined =>
  /^(jdbc:postgresql|postgres(ql)?\+\w+):\/\//i.test(location)
    ? shownUrl(location.replace("jdbc:", ""))
    : urlForKeywords(location);
