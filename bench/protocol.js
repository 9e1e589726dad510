import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { httpClient, httpServer, stdioClient, textOf } from "./clients.js";
import { BIN, corpusFile, percentile, race, report } from "./measure.js";

const EMPTY = fileURLToPath(new URL("empty-server.js", import.meta.url));
const DEMO = [BIN, "serve", "--demo"];

export async function startup() {
  const chinook = corpusFile("chinook.sqlite");
  const folder = mkdtempSync(join(tmpdir(), "tidelock-bench-"));
  process.on("exit", () => rmSync(folder, { recursive: true }));
  const config = join(folder, "tidelock.json");
  writeFileSync(
    config,
    JSON.stringify({ sources: { db: { sql: chinook, resources: { track: { allow: { read: true } } } } } }),
  );
  for (const [name, args] of Object.entries({
    "--demo": DEMO,
    ...(chinook && {
      "--db chinook.sqlite": [BIN, "serve", "--db", chinook],
      "--config, with rules to check": [BIN, "serve", "--config", config],
    }),
  })) {
    const times = [[], []];
    for (let round = 0; round < 15; round++) {
      for (const [index, command] of [args, [EMPTY]].entries()) {
        const began = performance.now();
        const client = await stdioClient(command);
        if ((await client.listTools()).tools.at(-1).name !== "eval") throw new Error("The tools are missing.");
        times[index].push(performance.now() - began);
        await client.close();
      }
    }
    report("Start to the first tools/list on stdio", {
      [`tidelock serve ${name}`]: percentile(times[0], 0.5),
      "an empty SDK server": percentile(times[1], 0.5),
    });
  }
}

export async function roundtrip() {
  const servers = [await httpServer([...DEMO, "--http", "0"]), await httpServer([EMPTY, "http"])];
  const transports = {
    stdio: [await stdioClient(DEMO), await stdioClient([EMPTY])],
    HTTP: await Promise.all(servers.map(({ url }) => httpClient(url))),
  };
  for (const [name, [own, empty]] of Object.entries(transports)) {
    const call = (client) => () => textOf(client, "eval", { script: "1+1" });
    report(
      `A whole MCP round trip on ${name}`,
      await race({ tidelock: call(own), "an empty SDK server": call(empty) }, '{"result":2}', 150),
    );
    await Promise.all([own.close(), empty.close()]);
  }
  for (const { child } of servers) child.kill();
}
