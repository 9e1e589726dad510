import { setTimeout as sleep } from "node:timers/promises";
import { createApp } from "../app/app.js";
import { ConfigError } from "../catalog/errors.js";
import { type CommonFlags, localCaller, namesCaller, readSetup } from "./setup.js";
import { EXIT, interrupted } from "./terminal.js";

/** How long `initialize` waits for the databases, so that a broken set-up mostly fails before the client connects. */
const OPENING_MS = 1500;

export async function serve(flags: CommonFlags & { http?: number; host?: string }): Promise<number> {
  const { http: port, host = "127.0.0.1" } = flags;
  if (flags.host !== undefined && port === undefined) throw new ConfigError("--host goes with --http PORT.");
  const setup = await readSetup(flags);
  if (port !== undefined && setup.config.auth && namesCaller(flags)) {
    throw new ConfigError("With `auth`, each HTTP request says who it is. Leave out --actor, --tenant and --context.");
  }
  const identify = port === undefined ? await localCaller(setup) : undefined;
  const stopped = interrupted();
  const opening = createApp({ ...setup.config, log: setup.config.log ?? "info" });
  opening.catch(() => {});
  try {
    if (identify) {
      const [{ serveOnStdio }] = await Promise.all([
        import("../server/stdio.js"),
        Promise.race([opening, sleep(OPENING_MS, 0, { ref: false })]),
      ]);
      await serveOnStdio(setup.config.name ?? "tidelock", opening, identify, stopped);
    } else {
      const [{ serveOnHttp }, app] = await Promise.all([import("../server/listen.js"), opening]);
      await serveOnHttp(app, { host, port: port ?? 0 }, setup.identity, stopped);
    }
  } finally {
    await (await opening).close();
  }
  return EXIT.ok;
}
