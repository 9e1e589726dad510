import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createApp } from "tidelock";
import { race, report } from "./measure.js";

const [SCHEMAS, OPERATIONS] = [2000, 1500];
const range = (length, entry) => Object.fromEntries(Array.from({ length }, (_, n) => entry(n)));
const ref = (n) => ({ $ref: `#/components/schemas/Type${n % SCHEMAS}` });

async function heapOf(make) {
  globalThis.gc();
  const before = process.memoryUsage().heapUsed;
  const kept = await make();
  globalThis.gc();
  return [((process.memoryUsage().heapUsed - before) / 2 ** 20).toFixed(1), kept];
}

export async function spec() {
  const content = (n) => ({ content: { "application/json": { schema: ref(n) } } });
  const schemas = range(SCHEMAS, (n) => [
    `Type${n}`,
    { properties: range(24, (f) => [`field_${f}`, f % 2 ? ref(n + f) : { anyOf: [ref(n * f), ref(f)] }]) },
  ]);
  const paths = range(OPERATIONS, (n) => [
    `/things${n % 40}/${n}/{id}`,
    { post: { operationId: `makeThing${n}`, requestBody: content(n), responses: { 200: content(n + 1) } } },
  ]);
  const folder = mkdtempSync(join(tmpdir(), "tidelock-bench-"));
  const openapi = join(folder, "spec.json");
  writeFileSync(openapi, JSON.stringify({ openapi: "3.0.3", paths, components: { schemas } }));
  const parse = () => JSON.parse(readFileSync(openapi, "utf8"));
  const load = () =>
    createApp({ sources: { api: { openapi, baseUrl: "http://127.0.0.1:1", allow: { write: true } } } });
  const opened = [];
  const tidelock = async () => opened.push(await load()) && OPERATIONS;
  const times = await race({ tidelock, "JSON.parse": () => Object.keys(parse().paths).length }, OPERATIONS, 1, 5);
  report(
    `Loading a ${(readFileSync(openapi).length / 2 ** 20).toFixed(1)} MB spec whose schemas all refer to each other`,
    times,
  );
  const [[parsedMb], [loadedMb, app]] = [await heapOf(parse), await heapOf(load)];
  console.log(
    `  heap: ${loadedMb} MB loaded, ${parsedMb} MB parsed; ${(await app.docs().listCallables()).length} callables`,
  );
  await Promise.all([app, ...opened].map((each) => each.close()));
  rmSync(folder, { recursive: true });
}
