import { expect, test } from "vitest";
import { MARKUP, startConsole, startShop } from "../support/console.js";
import { createDatabase } from "../support/databases.js";
import { tidelock } from "../support/processes.js";
import { press, shows, visit } from "./browser.js";

const cell = (page, path, column) =>
  page
    .getByRole("row")
    .filter({ has: page.getByRole("button", { name: path, exact: true }) })
    .getByRole("cell")
    .nth(column);

test("the demo's users stand side by side, with rows, fields and rules", async () => {
  const page = await visit(await startConsole(["--demo"]), "access");
  await shows(cell(page, "work.todo", 0), "36 rows", "where: { owner_id: $actor.id }");
  await shows(cell(page, "work.todo", 1), "64 rows", "when: { role: manager }");
  await shows(cell(page, "work.todo", 3), "Cannot list");
  await shows(cell(page, "work.user", 0), "Masked email");
  await shows(cell(page, "work.user", 3), "Hidden email");
  await cell(page, "work.project", 0).getByLabel("delete: denied").waitFor();
  await cell(page, "work.project", 1).getByLabel("delete: with approval").waitFor();

  await page.getByRole("button", { name: "work.user", exact: true }).focus();
  await page.keyboard.press("Enter");
  await shows(cell(page, "work.user", 0), "No rule allows it.", "field email", "Only rows whose org");
  await page.getByLabel("Filter resources").fill("nothing");
  await shows(page.getByRole("main"), "Nothing has that name");
  await page.getByLabel("Filter resources").fill("");
  await press(page, "work.todo");

  const ground = () => page.evaluate(() => getComputedStyle(document.body).backgroundColor);
  const light = await ground();
  await page.emulateMedia({ colorScheme: "dark" });
  expect(await ground()).not.toBe(light);
});

test("callers are typed in or taken from a token, and warnings and markup show as text", async () => {
  const shop = await startShop();
  const page = await visit(shop, "access");
  await shows(page.getByRole("main"), "1 warning", "api_token", MARKUP);
  await press(page, "Add a caller");
  const dialog = page.getByRole("dialog");
  await dialog.getByLabel("Actor, as JSON").fill("{role: admin}");
  await page.keyboard.press("Enter");
  await shows(dialog.getByRole("alert"), "The actor is not valid JSON");
  await dialog.getByLabel("Actor, as JSON").fill(JSON.stringify({ id: MARKUP, role: "admin" }));
  await dialog.getByLabel("Tenant").fill("a");
  await page.keyboard.press("Enter");
  await shows(cell(page, "shop.item", 1), "3 rows");
  await shows(page.getByRole("columnheader").nth(2), MARKUP);

  const { stdout } = await tidelock(["token", "--config", shop.file, "--actor", '{"id":1}', "--tenant", "b"]);
  await press(page, "Add a caller");
  await press(page, "From a token");
  await dialog.getByLabel("JWT or API key").fill(stdout.trim());
  await page.keyboard.press("Enter");
  await shows(cell(page, "shop.item", 2), "1 row");

  shop.child.kill();
  await shop.exited;
  await press(page, "Refresh");
  await shows(page.getByRole("alert"), "The console does not answer");
});

test("3,000 tables are drawn and counted a page at a time", async () => {
  const tables = Array.from(
    { length: 3000 },
    (_, n) => `CREATE TABLE t${1000 + n} (id INTEGER PRIMARY KEY, name TEXT);`,
  );
  const { url } = await createDatabase(
    "sqlite",
    `BEGIN; ${tables.join("")} INSERT INTO t3999 VALUES (1, 'x'); COMMIT;`,
  );
  const page = await visit(await startConsole(["--db", url]), "access");
  await shows(page.getByRole("main"), "1–20 of 3,001");
  expect(await page.getByRole("row").count()).toBe(21);
  await press(page, "Next");
  await shows(cell(page, "db.t1020", 0), "0 rows");
  await page.getByLabel("Filter resources").fill("t3999");
  await shows(cell(page, "db.t3999", 0), "1 row");
  await page.getByRole("link", { name: "Runs" }).click();
  await shows(page.getByRole("main"), "There is no run log");
});
