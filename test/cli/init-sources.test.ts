import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { inQuery, replying } from "../support/apis.js";
import { tempFolder } from "../support/apps.js";
import { inProject, recordingServer, tidelock } from "../support/processes.js";

const written = (cwd) => readFileSync(join(cwd, "tidelock.yaml"), "utf8");

test("init --openapi writes a configuration that works, with its guesses as comments", async () => {
  const server = await recordingServer(() => [1]);
  const paths = {
    "/search": { post: { operationId: "postSearch" } },
    "/auth": { get: { operationId: "revoke" } },
    "/logs": { get: { operationId: "list", parameters: [inQuery("after")], ...replying({ type: "array" }) } },
  };
  const components = { securitySchemes: { key: { type: "apiKey", in: "query", name: "appid" } } };
  const cwd = tempFolder({
    "api/spec.json": JSON.stringify({ openapi: "3.0.3", servers: [{ url: server.url }], paths, components }),
  });
  expect((await tidelock(["init", "--openapi", "api/spec.json"], { cwd })).code).toBe(0);
  for (const line of [
    "# reads: [search.post_search]",
    "# writes: [auth.revoke]",
    "#   logs.list: {",
    '# query: { appid: "${API_KEY}" }',
  ])
    expect(written(cwd)).toContain(line);
  expect((await tidelock(["eval", "api.logs.list()"], { cwd })).stdout).toContain("[1]");
});

test("init --mcp reads a client's file, and copies no secret", async () => {
  const files = {
    command: inProject("node_modules/.bin/mcp-server-filesystem"),
    args: ["."],
    env: { LOG_LEVEL: "debug", FILES_TOKEN: "hunter" },
  };
  const missing = {
    command: "no-such-command",
    args: [
      "--api-key",
      "hunter",
      "--db=postgres://u:hunter@h/d",
      "-e",
      "X_SECRET=hunter",
      "--header",
      "Authorization: Bearer hunter",
      "sk9hunter8Z",
      ...[
        "-c",
        "run --password hunter",
        "-u",
        "admin:hunter",
        "-p",
        "hunter",
        "root:hunter@host/shop",
        "--token",
        "-hunter",
      ],
      ...["${env:myDir}", "${userHome}/x", "${HOST_X:-localhost}"],
    ],
    env: { A: "${env:MINE}", B: "9hunter7", DB_PW: "hunter" },
  };
  const web = { url: "http://127.0.0.1:1/mcp?k=hunter", headers: { Authorization: "Bearer hunter" } };
  const cwd = tempFolder({
    "all.json": `// A comment\n${JSON.stringify({ servers: { "my-files": files, missing, web, old: { type: "sse", url: "x" } } })}`,
    "one.json": JSON.stringify({ mcpServers: { "my-files": files } }),
  });
  const { stdout } = await tidelock(["init", "--mcp", "all.json"], { cwd });
  expect(stdout + written(cwd)).not.toContain("hunter");
  expect(stdout).toMatch(/Left out.*old.*FILES_TOKEN.*MINE.*WEB_AUTHORIZATION/);
  for (const kept of ["LOG_LEVEL: debug", "${myDir}", "${HOME}/x", "${HOST_X:-localhost}"])
    expect(written(cwd)).toContain(kept);
  await tidelock(["init", "--mcp", "one.json", "--force"], { cwd });
  const answer = await tidelock(["eval", 'my_files.list_directory({ path = "." }).content'], {
    cwd,
    env: { FILES_TOKEN: "x" },
  });
  expect(answer.stdout).toContain("one.json");
});
