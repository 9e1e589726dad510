import { openCore } from "../app/app.js";
import type { Config } from "../app/config.js";
import type { Core } from "../app/core.js";
import { messageOf } from "../base/errors.js";
import type { Identity } from "../catalog/caller.js";
import { openConsole } from "../console/server.js";
import { type CommonFlags, localCaller, namesCaller, readSetup } from "./setup.js";
import { EXIT, interrupted, onReloadSignal, print, warn } from "./terminal.js";

interface Demo {
  demoUsers: Record<string, Identity>;
  demoScript: string;
  demoStore(): Config["store"];
  playDemoRuns(app: Core["app"]): Promise<void>;
}

/** By URL, since the examples compile after the package that they import. */
const loadDemo = () => import(new URL("../examples/demo/console.js", import.meta.url).href) as Promise<Demo>;

export async function serveConsole(flags: CommonFlags & { port: number }): Promise<number> {
  const stopped = interrupted();
  const setup = await readSetup(flags);
  const demo = flags.demo ? await loadDemo() : undefined;
  const callers = [
    ...(namesCaller(flags) || setup.token ? [{ label: "Command line", identify: await localCaller(setup) }] : []),
    ...Object.entries(demo?.demoUsers ?? {}).map(([label, user]) => ({ label, identify: async () => user })),
  ];
  const core = await openCore({ ...setup.config, store: demo?.demoStore() ?? setup.config.store });
  try {
    await demo?.playDemoRuns(core.app);
    const { url, close } = await openConsole(core, flags.port, { callers, script: demo?.demoScript });
    onReloadSignal(() => core.app.reload().catch((error: unknown) => warn(messageOf(error))));
    print(url);
    warn("Whoever has this URL can act as any caller, so keep it to yourself. Ctrl-C ends the console.");
    await stopped;
    close();
  } finally {
    await core.app.close();
  }
  return EXIT.ok;
}
