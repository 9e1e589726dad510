// `npm run bench` runs every benchmark, each in a process of its own. `npm run bench -- rows calls` runs some.
import { spawnSync } from "node:child_process";
import { availableParallelism, cpus } from "node:os";

const FILES = {
  crowd: ["crowd", "trivial"],
  served: ["served"],
  sandbox: ["start", "cold", "rows", "loop", "calls", "catalog"],
  sql: ["sqlite", "postgres"],
  walks: ["walks"],
  select: ["select"],
  compose: ["query", "exporting"],
  actions: ["actions"],
  load: ["waiting", "loops", "memory"],
  protocol: ["startup", "roundtrip"],
  tokens: ["tokens"],
  search: ["search", "tables"],
  spec: ["spec"],
};

const all = Object.values(FILES).flat();
const names = process.argv.length > 2 ? process.argv.slice(2) : all;
if (names.some((name) => !all.includes(name))) {
  console.error(`The benchmarks are: ${all.join(", ")}.`);
  process.exit(2);
}

console.log(
  `Node ${process.version}, ${availableParallelism()} cores of ${cpus()[0].model}. A ratio is the first time over that line's.`,
);
for (const [index, name] of names.entries()) {
  console.log(`\n[${index + 1}/${names.length}] ${name}`);
  const file = new URL(`${Object.keys(FILES).find((each) => FILES[each].includes(name))}.js`, import.meta.url);
  const { status } = spawnSync(
    process.execPath,
    ["--expose-gc", "-e", `import(${JSON.stringify(file)}).then((bench) => bench.${name}())`],
    { stdio: "inherit" },
  );
  if (status !== 0) process.exitCode = 1;
}
