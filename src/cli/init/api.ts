import { dirname, relative, resolve } from "node:path";
import type { Fields } from "../../base/json.js";
import { snakeCase } from "../../base/names.js";
import { formatList } from "../../base/suggest.js";
import { dereference } from "../../sources/openapi/bundle.js";
import { loadApi } from "../../sources/openapi/load.js";
import { isUrl, loadSpec, securitySchemes, serverUrl } from "../../sources/openapi/spec.js";
import { Policy } from "../../sources/policy.js";
import { Variables } from "./secrets.js";
import { ALLOW_LINES, proposedKinds } from "./verbs.js";
import { comment, type Draft, flow, scalar, section } from "./yaml.js";

const MAX_PAGING_LINES = 30;
const NO_SERVER = "http://localhost";

function signInLine(document: Fields, scheme: Fields): string | undefined {
  const { type, name, in: place } = scheme;
  const flowOf = dereference(document, dereference(document, scheme.flows).clientCredentials);
  if (typeof flowOf.tokenUrl === "string")
    return `oauth: { tokenUrl: ${scalar(flowOf.tokenUrl)}, clientId: "\${API_CLIENT_ID}", clientSecret: "\${API_CLIENT_SECRET}" }`;
  if (dereference(document, scheme.flows).authorizationCode)
    return 'oauth: { grant: authorization_code, clientId: "${API_CLIENT_ID}", clientSecret: "${API_CLIENT_SECRET}" }';
  if (type === "apiKey" && place === "cookie")
    return `headers: { Cookie: ${JSON.stringify(`${snakeCase(String(name))}=\${API_KEY}`)} }`;
  if (type === "apiKey")
    return `${place === "query" ? "query" : "headers"}: { ${scalar(String(name))}: "\${API_KEY}" }`;
  if (type === "http" && /basic/i.test(String(scheme.scheme)))
    return 'headers: { Authorization: "Basic ${API_BASIC}" }';
  return type === "mutualTLS" ? undefined : 'headers: { Authorization: "Bearer ${API_TOKEN}" }';
}

export async function draftApi(location: string, baseUrl: string | undefined, target: string): Promise<Draft> {
  const { signal } = new AbortController();
  const { document } = await loadSpec(location, signal);
  const server = baseUrl ?? serverUrl(document, location);
  const config = { openapi: location, baseUrl: server ?? NO_SERVER, allow: { read: true, write: true } };
  const { callables, warnings } = await loadApi("api", config, new Policy("api", config), undefined, signal);
  const all = [...new Set(callables.values())];
  const variables = new Variables();
  const signIns = [...new Set(securitySchemes(document).flatMap((scheme) => signInLine(document, scheme) ?? []))];
  const unwalked = all
    .filter((each) => ["get", "list"].includes(each.kind) && each.pager().lacksWay)
    .map(({ operation }) => operation.name);
  const lines = [
    `openapi: ${isUrl(location) ? variables.url("API_SPEC_URL", location) : scalar(relative(dirname(resolve(target)), resolve(location)))}`,
    server
      ? `baseUrl: ${variables.url("API_URL", server)}`
      : `baseUrl: "\${API_URL:-${NO_SERVER}}"   # The spec names no server.`,
    ...warnings.map(comment),
    ...(signIns.length
      ? [
          comment("The spec names these ways to sign in. Choose one, and set its variable:"),
          ...signIns.map((line) => `# ${line}`),
        ]
      : []),
    ...ALLOW_LINES,
    ...proposedKinds(
      all.map(({ operation, kind }) => ({
        name: operation.name,
        kind,
        description: operation.description,
        isRead: kind === "get" || kind === "list",
      })),
    ),
    ...(unwalked.length
      ? [
          comment(
            "These take paging inputs, but the spec does not say how to go on. Correct each line, or write false for one page:",
          ),
          "# paging:",
          ...unwalked
            .slice(0, MAX_PAGING_LINES)
            .map((name) => `#   ${scalar(name)}: ${flow({ cursor: { input: "after", from: "last.id" } })}`),
        ]
      : []),
  ];
  const todo = [
    !server && "The spec names no server: set `baseUrl`.",
    signIns.length > 0 && "It needs credentials: see the comments.",
    variables.names.length > 0 && `Set ${formatList(variables.names)}.`,
  ];
  return {
    name: "api",
    lines: section("api", lines),
    summary: [`${all.length} operations, of which only the reads are allowed.`, ...todo.filter(Boolean)].join(" "),
  };
}
