import { execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { createServer } from "node:http";
import { delimiter, join } from "node:path";
import { buffer } from "node:stream/consumers";
import { fileURLToPath } from "node:url";
import { getRequestListener } from "@hono/node-server";
import { Client, StreamableHTTPClientTransport } from "@modelcontextprotocol/client";
import { StdioClientTransport } from "@modelcontextprotocol/client/stdio";
import { Client as OldClient } from "@modelcontextprotocol/sdk/client/index.js";
import { StdioClientTransport as OldStdio } from "@modelcontextprotocol/sdk/client/stdio.js";
import { StreamableHTTPClientTransport as OldHttp } from "@modelcontextprotocol/sdk/client/streamableHttp.js";
import { ElicitRequestSchema } from "@modelcontextprotocol/sdk/types.js";
import { createHttpHandler } from "tidelock/mcp";
import { atEnd } from "./apps.js";

export const inProject = (path) => fileURLToPath(new URL(`../../${path}`, import.meta.url));
export const BIN = inProject("dist/cli/main.js");

/** The full path of a program on PATH or in Debian's folder for servers, or undefined. */
export const findProgram = (name) =>
  [...process.env.PATH.split(delimiter), "/usr/sbin"].map((folder) => join(folder, name)).find(existsSync);

/** The script behind an installed package's command. Running it with Node needs no shell on any system. */
export function binOf(name) {
  const { bin } = JSON.parse(readFileSync(inProject(`node_modules/${name}/package.json`), "utf8"));
  return inProject(`node_modules/${name}/${typeof bin === "string" ? bin : Object.values(bin)[0]}`);
}

export function run(command, args, { input = "", env, ...options } = {}) {
  return new Promise((resolve) => {
    const child = execFile(
      command,
      args,
      { ...options, maxBuffer: 2 ** 26, env: { ...process.env, ...env } },
      (error, stdout, stderr) => resolve({ code: error ? error.code : 0, stdout, stderr }),
    );
    child.stdin.on("error", () => {}).end(input);
  });
}

export const tidelock = (args, options) => run(process.execPath, [BIN, ...args], options);

export async function serveHttp(args, env) {
  const child = spawn(process.execPath, [BIN, "serve", "--http", "0", ...args], { env: { ...process.env, ...env } });
  const exited = once(child, "exit");
  atEnd(() => child.kill() && exited);
  let log = "";
  const url = await new Promise((resolve, reject) => {
    child.stderr.on("data", (chunk) => {
      log += chunk;
      const found = /"url":"([^"]+)"/.exec(log);
      if (found) resolve(found[1]);
    });
    exited.then(() => reject(new Error(log)));
  });
  return { url, child, exited, log: () => log };
}

/** Serves an app of this process on loopback, and gives the URL. */
export const listen = (app) => serveFetch(createHttpHandler(app).fetch);

export const serveFetch = async (answer) =>
  `${await serveNode(getRequestListener(answer, { overrideGlobalObjects: false }))}/mcp`;

/** Serves a request listener on loopback, and gives the origin. */
export async function serveNode(listener) {
  const server = createServer(listener);
  await once(server.listen(0, "127.0.0.1"), "listening");
  atEnd(() => {
    server.close();
    server.closeAllConnections();
  });
  return `http://127.0.0.1:${server.address().port}`;
}

export const CLIENTS = ["sdk 1.x", "sdk 2.x, protocol 2025", "sdk 2.x, protocol 2026"];

/** A real client, to `{ args }` on stdio or to `{ url, token }`. With `onQuestion`, it can be asked. */
export async function connectClient(line, { args, env, url, token, onQuestion }) {
  const info = { name: "test", version: "1" };
  const capabilities = onQuestion ? { elicitation: { form: {} } } : {};
  const isOld = line === CLIENTS[0];
  const client = isOld
    ? new OldClient(info, { capabilities })
    : new Client(info, {
        capabilities,
        versionNegotiation: { mode: line === CLIENTS[1] ? "legacy" : { pin: "2026-07-28" } },
      });
  if (onQuestion)
    client.setRequestHandler(isOld ? ElicitRequestSchema : "elicitation/create", ({ params }) =>
      onQuestion(params.message),
    );
  const requestInit = { headers: token ? { authorization: `Bearer ${token}` } : {} };
  const transport = url
    ? new (isOld ? OldHttp : StreamableHTTPClientTransport)(new URL(url), { requestInit })
    : new (isOld ? OldStdio : StdioClientTransport)({
        command: process.execPath,
        args: [BIN, "serve", ...args],
        env,
        stderr: "ignore",
      });
  await client.connect(transport);
  atEnd(() => client.close());
  const call = (name, input, options) =>
    isOld
      ? client.callTool({ name, arguments: input }, undefined, options)
      : client.callTool({ name, arguments: input }, options);
  const text = async (name, input, options) => (await call(name, input, options)).content[0].text;
  return {
    client,
    transport,
    call,
    text,
    eval: async (script, extra) => JSON.parse(await text("eval", { script, ...extra })),
  };
}

/** A loopback server that keeps every request. `answer` gives data to send as JSON, or writes the response itself. */
export async function recordingServer(answer = () => ({})) {
  const requests = [];
  const server = createServer(async (request, response) => {
    const seen = { method: request.method, url: request.url, headers: request.headers, body: await buffer(request) };
    requests.push(seen);
    const data = await answer(seen, response);
    if (!response.headersSent && !response.destroyed)
      response.writeHead(200, { "content-type": "application/json" }).end(JSON.stringify(data));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const close = () => {
    server.close();
    server.closeAllConnections();
  };
  atEnd(close);
  return { url: `http://127.0.0.1:${server.address().port}`, requests, close };
}

export const luaBlocks = (markdown) => [...markdown.matchAll(/```lua\n([\s\S]*?)```/g)].map(([, script]) => script);
