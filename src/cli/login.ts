// `tidelock login` and `logout`: one person's own account with a source, on their own machine.

import { spawn } from "node:child_process";
import { createServer } from "node:http";
import type { Core } from "../app/core.js";
import { withTimeout } from "../base/concurrency.js";
import { CallError, ConfigError } from "../base/errors.js";
import { quote, suggestFrom } from "../base/suggest.js";
import type { Accounts } from "../catalog/accounts.js";
import { listenOn } from "../server/address.js";
import { causeOf } from "../sources/background-loader.js";
import { type CommonFlags, withApp } from "./setup.js";
import { EXIT, print } from "./terminal.js";

const WAIT_MS = 600_000;

function accountsOf({ catalog }: Core, name: string): Accounts {
  const sources = catalog.sources.filter((source) => source.accounts);
  const { accounts } = sources.find((source) => source.name === name) ?? {};
  if (accounts) return accounts;
  const hint = suggestFrom(
    name,
    sources.map((source) => source.name),
    "Sources that have it",
  );
  throw new ConfigError(`${quote(name)} is no source with \`oauth: { grant: authorization_code }\`.${hint}`);
}

/** The URL is also printed, so a failure here does no harm. */
function openBrowser(url: string): void {
  const openers: Record<string, string[]> = { darwin: ["open"], win32: ["rundll32", "url.dll,FileProtocolHandler"] };
  const [command = "", ...args] = process.env.BROWSER
    ? [process.env.BROWSER]
    : (openers[process.platform] ?? ["xdg-open"]);
  if (process.env.BROWSER || process.stdout.isTTY)
    spawn(command, [...args, url], { stdio: "ignore", detached: true })
      .on("error", () => {})
      .unref();
}

export const login = (name: string, flags: CommonFlags & { port: number }): Promise<number> =>
  withApp(flags, async (core, caller) => {
    const accounts = accountsOf(core, name);
    const server = createServer();
    const origin = await listenOn(server, "127.0.0.1", flags.port);
    try {
      const url = await accounts.begin(caller, `${origin}/callback`);
      const finished = new Promise<void>((resolve, reject) => {
        server.on("request", async (request, response) => {
          const say = (status: number, text: string) =>
            new Promise((done) =>
              response
                .writeHead(status, { "content-type": "text/plain; charset=utf-8", "x-content-type-options": "nosniff" })
                .end(text, () => done(true)),
            );
          const query = new URLSearchParams(request.url?.split("?")[1]);
          // Any page or program on this machine can reach the port, and must not be able to end the sign-in.
          if (query.get("state") !== new URL(url).searchParams.get("state")) return say(404, "Not found.");
          await accounts.finish(caller, query).then(
            () => say(200, "You are signed in. You can close this page.").then(() => resolve()),
            (error: unknown) => say(400, "The sign-in failed. The terminal says why.").then(() => reject(error)),
          );
        });
      });
      print(`Sign in to ${name} at:\n${url}`);
      openBrowser(url);
      await withTimeout(WAIT_MS, finished, () => new Error("nobody signed in within 10 minutes"));
    } catch (error) {
      throw new CallError("unavailable", `The sign-in to ${quote(name)} failed: ${causeOf(error)}.`);
    } finally {
      server.close().closeAllConnections();
    }
    print(`Signed in to ${name}.`);
    return EXIT.ok;
  });

export const logout = (name: string, flags: CommonFlags): Promise<number> =>
  withApp(flags, async (core, caller) => {
    print(
      (await accountsOf(core, name).signOut(caller)) ? `Signed out of ${name}.` : `You were not signed in to ${name}.`,
    );
    return EXIT.ok;
  });
