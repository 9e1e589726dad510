import { open } from "node:fs/promises";
import { setTimeout as sleep } from "node:timers/promises";
import { ConfigError, messageOf } from "../base/errors.js";
import type { CommonFlags } from "./setup.js";
import { EXIT, interrupted, onReloadSignal } from "./terminal.js";

type Flags = CommonFlags & { http?: number; host?: string };

/** How long `initialize` waits for the databases, so that a broken set-up fails before the client has connected. */
const OPENING_MS = 1500;
/** A delay that lets a client initialize before the rest of the code loads. */
const HEAD_START_MS = 60;
const SQLITE_HEADER = "SQLite format 3\0";

/** The demo, or a valid SQLite file with no rules, needs no checks before the server answers. */
async function needsNoChecks({ demo, db, config, openapi }: Flags): Promise<boolean> {
  if (config !== undefined || openapi !== undefined || db === undefined) return !!demo;
  const file = await open(db).catch(() => undefined);
  const start = await file?.read({ length: SQLITE_HEADER.length }).then(
    ({ buffer }) => Buffer.from(buffer.buffer, 0, SQLITE_HEADER.length),
    () => undefined,
  );
  await file?.close();
  return start?.toString() === SQLITE_HEADER;
}

async function prepare(flags: Flags) {
  const [{ openCore }, { localCaller, namesCaller, readSetup }, { logWarnings }] = await Promise.all([
    import("../app/app.js"),
    import("./setup.js"),
    import("../app/warnings.js"),
  ]);
  const setup = await readSetup(flags);
  if (flags.http !== undefined && setup.config.auth && namesCaller(flags)) {
    throw new ConfigError("With `auth`, each HTTP request says who it is. Leave out --actor, --tenant and --context.");
  }
  const identify = await localCaller(flags.http === undefined ? setup : { ...setup, token: undefined });
  const opening = openCore({ ...setup.config, log: setup.config.log ?? "info" });
  opening.then(logWarnings, () => {});
  onReloadSignal(async () => {
    const core = await opening.catch(() => undefined);
    await core?.app.reload().then(
      () => core.listeners.logger.info({}, "The schemas were read again."),
      (error: unknown) => core.listeners.logger.warn({}, messageOf(error)),
    );
  });
  return { name: setup.config.name, identify, opening };
}

async function onStdio(flags: Flags, stopped: Promise<void>): Promise<void> {
  const load = () => import("../server/stdio.js");
  const isHurried = await needsNoChecks(flags);
  const preparing = isHurried
    ? load()
        .then(() => sleep(HEAD_START_MS, flags))
        .then(prepare)
    : prepare(flags);
  const opening = preparing.then((prepared) => prepared.opening);
  try {
    // The protocol loads while the databases open, which is mostly a wait for another process.
    if (!isHurried)
      await Promise.all([preparing.then(load), Promise.race([opening, sleep(OPENING_MS, 0, { ref: false })])]);
    const name = isHurried ? undefined : (await preparing).name;
    await (await load()).serveOnStdio(name ?? "tidelock", opening, async () => (await preparing).identify(), stopped);
  } finally {
    await (await opening).app.close();
  }
}

export async function serve(flags: Flags): Promise<number> {
  const { http: port, host = "127.0.0.1" } = flags;
  if (flags.host !== undefined && port === undefined) throw new ConfigError("--host goes with --http PORT.");
  const stopped = interrupted();
  if (port === undefined) await onStdio(flags, stopped);
  else {
    const [{ serveOnHttp }, { identify, opening }] = await Promise.all([import("../server/listen.js"), prepare(flags)]);
    const core = await opening;
    await serveOnHttp(core, { host, port }, await identify(), stopped).finally(() => core.app.close());
  }
  return EXIT.ok;
}
