#!/usr/bin/env node
// The `tidelock` command: its flags and subcommands.

import { Console } from "node:console";
import { Command, CommanderError, InvalidArgumentError } from "commander";
import { CallError, ConfigError, messageOf } from "../base/errors.js";
import { VERSION } from "../base/version.js";
import { EXIT, warn } from "./terminal.js";

const numberFrom =
  (min: number, max: number, isWhole = true) =>
  (text: string) => {
    const number = text.trim() ? Number(text) : NaN;
    if (number >= min && number <= max && (!isWhole || Number.isInteger(number))) return number;
    throw new InvalidArgumentError(`It must be a ${isWhole ? "whole " : ""}number from ${min} to ${max}.`);
  };

let exitCode: number = EXIT.ok;

/** Each command's code loads only when it runs. It gets its arguments, then all flags. */
function runs<Args extends unknown[]>(load: () => Promise<(...args: Args) => Promise<number>>) {
  return async function (this: Command) {
    exitCode = await (await load())(...([...this.processedArgs, this.optsWithGlobals()] as Args));
  };
}

const program = new Command("tidelock")
  .description("Lets a model compose backend calls in sandboxed Lua, authorized as the caller.")
  .version(VERSION)
  .option("-c, --config <file>", "the configuration (default: tidelock.yaml, .json or .config.ts here)")
  .option("--db <url>", "instead: a SQLite file, or a postgres:// or mysql:// URL, read-only, as the source `db`")
  .option("--openapi <file>", "instead: an OpenAPI document, read-only, as the source `api`")
  .option("--base-url <url>", "where that API is")
  .option("--demo", "instead: a small project tracker, made at the start")
  .option("--read-only", "refuse every write")
  .option("--actor <json>", "who the local caller is (or set TIDELOCK_TOKEN)")
  .option("--tenant <tenant>", "the local caller's tenant")
  .option("--context <json>", "the local caller's values for backends")
  .configureHelp({ showGlobalOptions: true })
  .exitOverride();

program
  .command("serve")
  .description("serve MCP on stdio, or on HTTP at /mcp")
  .option("--http <port>", "serve on this port", numberFrom(0, 65_535))
  .option("--host <host>", "the address to listen on (default: 127.0.0.1); any other needs `auth`")
  .action(runs(async () => (await import("./serve.js")).serve));

program
  .command("eval [script]")
  .description("run a script, from stdin if none is given, and print the answer as JSON")
  .option("-f, --file <file>", "read the script from a file")
  .option("--args <json>", "the script's `args`")
  .option("--dry-run", "roll back every write")
  .option("--resume <run>", "go on with an approved run")
  .action(runs(async () => (await import("./eval.js")).evaluate));

program
  .command("docs [name]")
  .description("list the callables, or print a page")
  .option("--search <query>", "search instead")
  .option("--prefix <prefix>", "list one namespace")
  .option("--cursor <cursor>", "go on with a long list")
  .action(runs(async () => (await import("./docs.js")).docs));

program
  .command("check")
  .description("validate the configuration, reach each source, and say what the caller may do")
  .option("--strict", "exit with 2 if there is a warning")
  .action(runs(async () => (await import("./check.js")).check));

program
  .command("console")
  .description("open a local page to see who can see what, try scripts and approve writes")
  .option("--port <port>", "listen on this port of 127.0.0.1; 0 takes a free one", numberFrom(0, 65_535), 0)
  .action(runs(async () => (await import("./console.js")).serveConsole));

program
  .command("init")
  .description("write a commented tidelock.yaml from --db, --openapi or --mcp")
  .option("--mcp <file>", "a client's file with `mcpServers` or `servers`")
  .option("--force", "replace the file if it exists")
  .action(runs(async () => (await import("./init/init.js")).init));

program
  .command("token")
  .description("sign a JWT for --actor with the configured secret")
  .option("--expires <lifetime>", "such as 15m, 8h or 30d", "1h")
  .action(runs(async () => (await import("./token.js")).token));

program
  .command("login <source>")
  .description("sign in to a source that has `grant: authorization_code`")
  .option(
    "--port <port>",
    "the port of 127.0.0.1 that the browser comes back to; 0 takes a free one",
    numberFrom(0, 65_535),
    0,
  )
  .action(runs(async () => (await import("./login.js")).login));

program
  .command("logout <source>")
  .description("forget the tokens of that sign-in")
  .action(runs(async () => (await import("./login.js")).logout));

const log = program
  .command("runs")
  .description("read the run log, and decide on waiting runs")
  .option("--json", "print JSON");
log
  .command("list")
  .description("the latest runs")
  .option("--limit <count>", "how many", numberFrom(1, 100_000), 50)
  .option("--waiting", "only those that wait for approval or to be resumed")
  .action(runs(async () => (await import("./runs.js")).runs.bind(undefined, "list", "")));
for (const [verb, description] of [
  ["show", "one run, with its calls"],
  ["approve", "let a waiting run go on"],
  ["decline", "refuse a waiting run"],
] as const) {
  const command = log
    .command(`${verb} <id>`)
    .description(description)
    .action(runs(async () => (await import("./runs.js")).runs.bind(undefined, verb)));
  if (verb === "show") continue;
  command
    .option("--question <id>", "decide only if the run still asks this question, which `show` prints")
    .option("--reason <text>", "kept with the decision");
}

program
  .command("test <files...>")
  .description("play scenarios through an MCP client")
  .option("--url <url>", "test a running server")
  .option("--allow-writes", "let writes reach what is not a throw-away copy")
  .option("--junit <file>", "write a JUnit report")
  .option("--json <file>", "write a JSON report")
  .option("--bots <count>", "replay the scenarios as this many callers at once", numberFrom(1, 10_000))
  .option("--duration <seconds>", "for how long the bots run (default: 10)", numberFrom(0.1, 86_400, false))
  .action(runs(async () => (await import("./test.js")).test));

// Stdout is only for results and the protocol, so send what actions or configuration files log to stderr.
globalThis.console = new Console(process.stderr);
// A reader such as `head` may go away early.
for (const stream of [process.stdout, process.stderr]) stream.on("error", () => {});

try {
  // A script that starts with a Lua comment must not be parsed as a flag.
  await program.parseAsync(process.argv.map((word) => (/^--(\s|\[\[|[^=]*\n)/.test(word) ? ` ${word}` : word)));
} catch (error) {
  if (error instanceof CommanderError) exitCode = error.exitCode ? EXIT.usage : EXIT.ok;
  else {
    warn(`tidelock: ${messageOf(error)}`);
    exitCode = error instanceof ConfigError ? EXIT.usage : EXIT.failed;
    if (!(error instanceof ConfigError || error instanceof CallError) && process.env.TIDELOCK_DEBUG)
      console.error(error);
  }
}

// An action's module may keep timers or sockets open, so exit once the output is flushed.
process.exitCode = exitCode;
setTimeout(() => process.stdout.write("", () => process.exit()), 200).unref();
