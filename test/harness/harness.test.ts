import { readFileSync } from "node:fs";
import { join } from "node:path";
import { runScenarios } from "tidelock/harness";
import { expect, test, vi } from "vitest";
import { action, tempFolder } from "../support/apps.js";
import { serveHttp, tidelock } from "../support/processes.js";
import { testEngines } from "../support/suites.js";
import { ANN, createTracker, RESOURCES } from "../support/tracker.js";

const configFor = ({ url }, extra) => ({ sources: { db: { sql: url, resources: RESOURCES, ...extra } } });
const scenario = (name, ...steps) => ({
  name,
  ...ANN,
  steps: steps.map(([script, expected]) => ({ script, expect: expected })),
});
const COUNT = "db.task.read({ operation = 'count' })";
const CREATE = "db.task.create({ title = 'x' }).title";
const rowsIn = async (database) => (await database.rows("SELECT count(*) FROM task"))[0][0];
const folderWith = (config, scenarios) =>
  tempFolder({ "tidelock.json": JSON.stringify(config), "s.json": JSON.stringify({ scenarios }) });

testEngines("on %s, scenarios leave the database and each other alone", async (dialect) => {
  const [database, run] = [await createTracker(dialect), vi.fn()];
  const isCopy = dialect === "sqlite";
  const config = configFor(database, { actions: { send: action(run, { kind: "call" }) } });
  const scenarios = [
    scenario(
      "writes",
      [CREATE, { writes: [{ call: "db.task.create", status: isCopy ? "committed" : "rolled_back" }] }],
      [COUNT, { result: isCopy ? 4 : 3 }],
    ),
    scenario("starts fresh", [COUNT, { result: 3 }], ["db.send()", { error: "read_only" }]),
  ];
  expect(await runScenarios(scenarios, { config })).toMatchObject({
    passed: 2,
    scenarios: [{ calls: 2, failures: [] }, { failures: [] }],
  });
  expect(await rowsIn(database)).toBe(5);
  expect(run.mock.calls).toEqual([]);
  await runScenarios(scenarios, { config, allowWrites: true });
  expect(await rowsIn(database)).toEqual(isCopy ? 5 : 6);
  expect(run.mock.calls.length).toEqual(isCopy ? 1 : 0);
});

test("failures are readable, and reach the reports", async () => {
  const cwd = folderWith(configFor(await createTracker("sqlite")), [
    scenario("<rows>", ["db.task.read({ fields = 'title' })", { result: [{ title: "Mine" }, { title: "Other" }] }]),
    scenario("an error that does not come", ["1", { error: "forbidden" }]),
    scenario("an error that was not expected", ["nope", { contains: "nope" }]),
    scenario("false is not nothing", ["false", { result: null }]),
    scenario("passes", ["false", { result: false }]),
  ]);
  const { code, stdout } = await tidelock(["test", "s.json", "--junit", "out/r.xml", "--json", "r.json"], { cwd });
  expect(code).toBe(1);
  for (const text of [
    "result: expected 2 items, got 3",
    'result[2].title: expected "Other", got "Alone"',
    "expected the error forbidden",
    "expected success",
    "1 passed, 4 failed",
  ]) {
    expect(stdout).toContain(text);
  }
  expect(readFileSync(join(cwd, "out/r.xml"), "utf8")).toMatch(/tests="5" failures="4"[\s\S]*name="&#60;rows&#62;"/);
  expect(JSON.parse(readFileSync(join(cwd, "r.json"))).scenarios[4].tokens).toBeGreaterThan(5);
});

test.each([
  [[], "has no scenarios"],
  [[{ name: "a", steps: [] }], "has no steps"],
  [[{ name: "a", steps: [{ script: "1" }] }], "steps[0].expect: is required"],
  [[scenario("a", ["1", {}])], "needs `result`"],
  [[scenario("a", ["1", { reslt: 1 }])], "Did you mean `result`"],
])("the scenario file %j is a usage error", async (scenarios, message) => {
  expect(await tidelock(["test", "s.json"], { cwd: folderWith({}, scenarios) })).toMatchObject({
    code: 2,
    stderr: expect.stringContaining(message),
  });
});

test("a running server is tested with signed tokens and dry runs, also by bots", async () => {
  const database = await createTracker("sqlite");
  const cwd = folderWith({ ...configFor(database), auth: { jwt: { secret: "0123456789abcdef0123456789abcdef" } } }, [
    scenario("a", [CREATE, { result: "x" }], [COUNT, { result: 3 }]),
  ]);
  const { url } = await serveHttp(["--config", join(cwd, "tidelock.json")]);
  expect(await tidelock(["test", "s.json", "--url", url], { cwd })).toMatchObject({ code: 0 });
  const bots = await tidelock(["test", "s.json", "--url", url, "--bots", "4", "--duration", "1"], { cwd });
  expect(bots).toMatchObject({
    code: 0,
    stdout: expect.stringMatching(/p50 .* p99 /),
    stderr: expect.stringContaining("100%"),
  });
  expect(await rowsIn(database)).toBe(5);
});

test("runs that nobody will approve do not pile up", async () => {
  const actions = { send: action(() => true, { kind: "call", approve: true }) };
  const steps = Array(120).fill({ script: "mail.send()", expect: { error: "approval_required" } });
  const report = await runScenarios([{ name: "asks", steps }], {
    config: { sources: { mail: { actions } } },
    allowWrites: true,
  });
  expect(report.scenarios).toMatchObject([{ failures: [], calls: 120 }]);
});

test("a scenario that ends at an approval logs no outage of the store", async () => {
  const actions = { send: action(() => true, { kind: "call", approve: true }) };
  const logged = [];
  const log = { info() {}, warn: (...line) => logged.push(line), error: (...line) => logged.push(line) };
  const config = { sources: { mail: { actions } }, store: join(tempFolder(), "store.db"), log };
  const steps = [{ script: "mail.send()", expect: { error: "approval_required" } }];
  const report = await runScenarios([{ name: "asks", steps }], { config, allowWrites: true });
  expect(report.scenarios).toMatchObject([{ failures: [] }]);
  expect(logged).toEqual([]);
});

test("an agent gets the four tools and is scored", async () => {
  const agent = async ({ tools }) =>
    `You have ${JSON.parse(await tools.find(({ name }) => name === "eval").call({ script: COUNT })).result} of ${tools.length}.`;
  const scenarios = ["3 of 4", "9"].map((contains) => ({
    name: contains,
    ...ANN,
    question: "How many tasks do I have?",
    agent,
    expect: { contains },
  }));
  const report = await runScenarios(scenarios, { config: configFor(await createTracker("sqlite")) });
  expect(report.scenarios).toMatchObject([{ passed: true, calls: 1 }, { passed: false }]);
});
