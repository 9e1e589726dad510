import { readFileSync } from "node:fs";
import { beforeAll, expect, test } from "vitest";
import { MARKUP, startConsole, startShop } from "../support/console.js";
import { press, run, shows, visit, write } from "./browser.js";

let demo;
beforeAll(async () => {
  demo = await startConsole(["--demo"]);
});
const region = (page, name) => page.getByRole("region", { name, exact: true });

test("the first script gives a chart, which is also a table and JSON", async () => {
  const page = await visit(demo, "try");
  await press(page, "Run");
  await shows(page.getByRole("figure"), "hours_left", "Billing");
  await shows(region(page, "Calls"), "work.select allowed", " ms");
  await press(page, "Table");
  expect(await page.getByRole("row").count()).toBe(4);
  await press(page, "JSON");
  await shows(region(page, "Result"), '"project": "Billing"');
  await page.getByLabel("Run as").selectOption("2");
  await press(page, "Run");
  await shows(region(page, "Result"), "Warehouse");
});

test("bars are in proportion, from zero", async () => {
  const page = await visit(demo, "try");
  await run(page, 'return { { k = "up", n = 30 }, { k = "down", n = -10 } }');
  await shows(page.getByRole("figure"), "down -10");
  const [up, down] = await Promise.all((await page.locator(".track > span").all()).map((bar) => bar.boundingBox()));
  expect(up.width / down.width).toBeCloseTo(3, 1);
  expect(down.x + down.width).toBeCloseTo(up.x, 0);
  await run(page, "return { { total = 11, year = 2024 }, { total = 7, year = 2025 } }");
  await press(page, "Chart");
  await shows(page.getByRole("figure"), "2024 11 2025 7");
});

test("a file is offered for download", async () => {
  const page = await visit(demo, "try");
  await run(page, 'file("a b.csv", { { n = 1 } })');
  const [download] = await Promise.all([
    page.waitForEvent("download"),
    page.getByRole("link", { name: "Download a b.csv" }).click(),
  ]);
  expect([download.suggestedFilename(), readFileSync(await download.path(), "utf8")]).toEqual([
    "a b.csv",
    "n\r\n1\r\n",
  ]);
});

test("completion, search and pages are the chosen caller's", async () => {
  const page = await visit(demo, "try");
  const offered = async () => {
    await write(page, "return work.project");
    await page.keyboard.type(".");
    await shows(page.getByRole("listbox"), "read");
    return page.locator(".cm-completionLabel").allInnerTexts();
  };
  expect(await offered()).toEqual(["get", "read"]);
  await page.getByLabel("Run as").selectOption("1");
  expect(await offered()).toContain("delete");

  await page.getByLabel("Search the docs").fill("overdue");
  await page.getByRole("button", { name: /^work\.workload/ }).click();
  await shows(page.getByRole("complementary"), "Only this project's todos");
  await press(page, "Put in the editor");
  await page.keyboard.press("ControlOrMeta+Enter");
  await shows(region(page, "Result"), "overdue");
  await page.keyboard.press("Tab");
  expect(await page.evaluate(() => document.activeElement.ariaLabel)).toBe("Arguments");
});

test("an error marks its line, and a denied call shows its decision", async () => {
  const page = await visit(demo, "try");
  await run(page, 'print("before")\nassert(work.project.delete({ id = 1 }))\nreturn 1');
  await shows(page.getByRole("alert"), "unknown_callable Line 2");
  await shows(page.locator(".faulty-line"), "work.project.delete");
  await shows(region(page, "Calls"), "denied");
  await shows(region(page, "Printed"), "before");
});

test("nothing is written until the dry run is switched off", async () => {
  const page = await visit(demo, "try");
  await page.getByLabel("Arguments").fill('{"title": "New"}');
  await run(page, "assert(work.todo.create({ title = args.title }))");
  await shows(region(page, "Writes"), "rolled back");
  await page.getByLabel("Dry run").uncheck();
  await press(page, "Run and commit");
  await shows(region(page, "Writes"), "committed");
  await page.getByRole("link", { name: "Access" }).click();
  await shows(page.getByRole("main"), "37 rows");
});

test("10,000 rows are drawn a page at a time", async () => {
  const page = await visit(demo, "try");
  await run(page, 'local rows = {}\nfor id = 1, 10000 do rows[id] = { id = id, name = "row " .. id } end\nreturn rows');
  await shows(page.getByRole("main"), "1–50 of 10,000", "A model would get this answer cut");
  expect(await page.getByRole("row").count()).toBe(51);
  await press(page, "Next");
  await shows(region(page, "Result"), "row 51");
});

test("markup in rows, names, prints, errors and pages is text", async () => {
  const page = await visit(await startShop(), "try");
  await run(
    page,
    "local name = shop.item.get({ id = 1 }).name\nprint(name)\nreturn { { k = name, [name] = 1 }, { k = 'a\\u{202e}b', [name] = 2 } }",
  );
  await shows(page.getByRole("figure"), MARKUP, "a\\u202eb");
  await shows(region(page, "Printed"), MARKUP);
  await press(page, "Table");
  await shows(region(page, "Result"), MARKUP);
  await page.getByRole("button", { name: /^shop/ }).click();
  await shows(page.getByRole("complementary"), MARKUP);
  await run(page, "error(shop.item.get({ id = 1 }).name)");
  await shows(page.getByRole("alert"), MARKUP);
});
