import { dirname, resolve } from "node:path";
import { perCallerSupportFor } from "../../app/per-caller-support.js";
import { parseDocument } from "../../base/document.js";
import { ConfigError } from "../../base/errors.js";
import { type Fields, isRecord } from "../../base/json.js";
import { snakeCase, unusedName } from "../../base/names.js";
import { formatList } from "../../base/suggest.js";
import { readTextFile } from "../../base/text-file.js";
import { isWrite } from "../../catalog/callable.js";
import { limitsSchema } from "../../catalog/limits.js";
import { LUA_GLOBALS } from "../../lua/globals.js";
import { mcpSourceSchema } from "../../sources/mcp/config.js";
import { createMcpSource } from "../../sources/mcp/source.js";
import { challengeOf, discoverForServer } from "../../sources/oauth/discovery.js";
import { counted } from "../../ui/words.js";
import { Variables } from "./secrets.js";
import { ALLOW_LINES, proposedKinds } from "./verbs.js";
import { comment, type Draft, scalar, section } from "./yaml.js";

const quiet = { info() {}, warn() {}, error() {} };

/** Editors let these files have comments and trailing commas. */
const asPlainJson = (text: string) =>
  [/("(?:[^"\\]|\\.)*")|\/\/.*|\/\*[\s\S]*?\*\//g, /("(?:[^"\\]|\\.)*")|,(?=\s*[}\]])/g].reduce(
    (rest, extra) => rest.replace(extra, "$1"),
    text,
  );

const textsIn = (value: unknown): [string, string][] =>
  Object.entries(isRecord(value) ? value : {}).flatMap(([name, text]): [string, string][] =>
    text === null ? [] : [[name, String(text)]],
  );

async function serversIn(file: string): Promise<Fields> {
  const folder = dirname(resolve(file)).replace(/[\\/]\.(vscode|cursor)$/, "");
  const text = readTextFile(file).replaceAll("${workspaceFolder}", JSON.stringify(folder).slice(1, -1));
  // The parser's message would quote the file, secrets and all.
  const content = await parseDocument(/^\s*[{/]/.test(text) ? asPlainJson(text) : text, file).catch(() => {
    throw new ConfigError(`${file} is not valid JSON.`);
  });
  const holders = isRecord(content) ? [content, content.mcp].filter(isRecord) : [];
  const servers = holders.map((holder) => holder.mcpServers ?? holder.servers).find(isRecord);
  if (!servers) throw new ConfigError(`${file} has no \`mcpServers\` or \`servers\`.`);
  return servers;
}

function settingsOf(entry: Fields) {
  const { command, args, cwd, url = entry.serverUrl ?? entry.httpUrl } = entry;
  if (typeof url === "string") return { url, headers: Object.fromEntries(textsIn(entry.headers)) };
  const given = { args: Array.isArray(args) ? args.map(String) : [], env: Object.fromEntries(textsIn(entry.env)) };
  return typeof command === "string"
    ? { command, ...given, cwd: typeof cwd === "string" ? cwd : undefined }
    : undefined;
}

type Settings = NonNullable<ReturnType<typeof settingsOf>>;

function connectionLines(name: string, mcp: Settings, variables: Variables): string[] {
  const each = (values: Record<string, string>, prefix = "") =>
    Object.entries(values).map(([key, value]) => `${scalar(key)}: ${variables.setting(key, value, prefix + key)}`);
  if ("url" in mcp)
    return [
      `url: ${variables.url(`${name}_URL`, mcp.url ?? "")}`,
      ...section("headers", each(mcp.headers ?? {}, `${name}_`)),
    ];
  return [
    `command: ${/\s/.test(mcp.command) ? variables.url(`${name}_COMMAND`, mcp.command) : scalar(mcp.command)}`,
    ...(mcp.args.length ? [`args: [${variables.args(name, mcp.args).join(", ")}]`] : []),
    ...(mcp.cwd ? [`cwd: ${scalar(mcp.cwd)}`] : []),
    ...section("env", each(mcp.env)),
  ];
}

/** A server that refuses the client's own key has no sign-in to offer instead. */
async function asksToSignIn(url: string, headers: Record<string, string> = {}): Promise<boolean> {
  if (Object.keys(headers).some((name) => /^authorization$/i.test(name))) return false;
  const asking = async () => !!(await challengeOf(url, headers)) && !!(await discoverForServer(url, {})).authorizeUrl;
  return asking().catch(() => false);
}

/** Starts the server, as its client does, to see which of its tools look like reads. */
async function proposalsFor(name: string, mcp: Settings): Promise<string[]> {
  const unasked = [
    comment("It could not be asked for its tools. Name those that only read, if it does not mark them:"),
    '# reads: ["search*"]',
  ];
  const config = mcpSourceSchema.safeParse({ mcp, allow: { read: true, write: true } }).data;
  if (!config || JSON.stringify(mcp).includes("${")) return unasked;
  if ("url" in mcp && (await asksToSignIn(mcp.url ?? "", mcp.headers)))
    return [
      comment(`It asks each person to sign in. Run: tidelock login ${name}`),
      "oauth: { grant: authorization_code }",
      ...unasked,
    ];
  const perCallerSupport = perCallerSupportFor(
    {},
    () => undefined,
    () => undefined,
  );
  const source = await createMcpSource(name, config, {
    logger: quiet,
    limits: limitsSchema.parse({}),
    perCallerSupport,
  });
  try {
    await source.probe?.({});
    const callables = new Set((await source.callables({})).values());
    return proposedKinds(
      [...callables].map((each) => ({
        name: each.path.slice(name.length + 1),
        isRead: !isWrite(each),
        description: each.describe({}).description,
      })),
    );
  } catch {
    return unasked;
  } finally {
    await source.close?.();
  }
}

/** `used` are the names of the configuration's other sources. */
export async function draftServers(file: string, used: string[]): Promise<Draft> {
  const [variables, taken] = [new Variables(), new Set([...LUA_GLOBALS, "state", "scripts", ...used])];
  const skipped: string[] = [];
  const drafts = Object.entries(await serversIn(file)).flatMap(([key, entry]) => {
    const given = isRecord(entry) && !entry.disabled ? settingsOf(entry) : undefined;
    // A URL that is no HTTP would make the whole configuration invalid.
    const mcp = given && "url" in given && !/^(https?:\/\/|\$\{)/i.test(given.url ?? "") ? undefined : given;
    if (!mcp) skipped.push(key);
    const name = unusedName(/^\w+$/.test(snakeCase(key)) ? snakeCase(key) : "server", taken);
    taken.add(name);
    return mcp ? { name, mcp, lines: section("mcp", connectionLines(name, mcp, variables)) } : [];
  });
  if (drafts.length === 0) throw new ConfigError(`${file} names no server that is on stdio or HTTP, and not disabled.`);
  const sections = await Promise.all(
    drafts.map(async ({ name, mcp, lines }) =>
      section(name, [...lines, ...ALLOW_LINES, ...(await proposalsFor(name, mcp))]),
    ),
  );
  const summary = [
    `${counted(drafts.length, "server")}. Only the tools that read are allowed.`,
    skipped.length > 0 && `Left out, as disabled or neither stdio nor HTTP: ${formatList(skipped)}.`,
    variables.names.length > 0 && `No secret was copied: set ${formatList(variables.names)}.`,
  ];
  return { name: "tidelock", lines: sections.flat(), summary: summary.filter(Boolean).join(" ") };
}
