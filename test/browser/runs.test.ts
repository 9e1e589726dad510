import { expect, test } from "vitest";
import { resultOf } from "../support/apps.js";
import { CLERK, MARKUP, startConsole, startShop } from "../support/console.js";
import { createDatabase } from "../support/databases.js";
import { press, run, shows, visit } from "./browser.js";

const RENAME = "assert(shop.item.update({ id = 1, name = args.name })) -- <b>bold</b>";
const nameOf = ({ app }) => resultOf(app, "shop.item.get({ id = 1 }).name", CLERK);
const ask = async ({ app }) => (await app.eval(RENAME, { ...CLERK, args: { name: "Plain" } })).error.run;

test("a server's waiting run shows its values before and after, and commits once approved", async () => {
  const shop = await startShop();
  const page = await visit(shop, "approvals");
  await shows(page.getByRole("main"), "Nothing is waiting");
  const id = await ask(shop);
  const question = page.getByRole("article", { name: "Question" });
  await shows(question, "Asked by id 1, tenant a", `${JSON.stringify(MARKUP)} → "Plain"`);
  await page.getByText("The script").click();
  await shows(question, RENAME, 'args = {"name":"Plain"}');
  await page.getByLabel("Reason").fill("Agreed");
  await page.getByRole("button", { name: "Approve" }).focus();
  await page.keyboard.press("Enter");
  await shows(question, "Approved.");
  expect((await shop.app.resume(id, CLERK)).error).toBeUndefined();
  expect(await nameOf(shop)).toBe("Plain");
  await shows(question, "has since been settled");
  expect((await shop.app.runs.show(id)).decisions).toMatchObject([{ via: "console", reason: "Agreed" }]);
});

test("a click never answers a later question than the one on the screen", async () => {
  const shop = await startShop();
  const id = await ask(shop);
  const page = await visit(shop, "approvals");
  const question = page.getByRole("article", { name: "Question" });
  await shows(question, "Plain");
  // The page hears nothing of what follows, until its click is refused.
  let hear;
  const heard = new Promise((resolve) => (hear = resolve));
  await page.route("**/api/questions", (route) => heard.then(() => route.continue()).catch(() => {}));
  await shop.app.runs.approve(id);
  await shop.database.run("UPDATE item SET name = 'Meanwhile' WHERE id = 1");
  await shop.app.resume(id, CLERK);
  await press(page, "Approve");
  await shows(question, "has asked a new question");
  expect((await shop.app.runs.show(id)).status).toBe("waiting");
  hear();
  await press(page, "Show the new question");
  await shows(question, '"Meanwhile" → "Plain"');
  await press(page, "Decline");
  await shows(question, "Declined.");
  expect((await shop.app.resume(id, CLERK)).error.code).toBe("approval_declined");
  expect(await nameOf(shop)).toBe("Meanwhile");
});

test("a large question counts each kind of change, and names the writes that need no approval", async () => {
  const { url } = await createDatabase(
    "sqlite",
    "CREATE TABLE note (id AUTO, text TEXT); INSERT INTO note VALUES (1, 'Keep me')",
  );
  const shop = await startShop("sqlite", {
    sources: { db: { sql: url, allow: { read: true, write: true }, approve: true } },
  });
  await shop.app.eval(
    `local items = {} for i = 1, 500 do items[i] = { text = "n" } end
     assert(db.note.create_many(items)) assert(db.note.delete({ id = 1 })) state.set({ key = "k", value = 1 })`,
    CLERK,
  );
  const page = await visit(shop, "approvals");
  await shows(
    page.getByRole("article"),
    "Delete 1 row in db.note. Create 500 rows in db.note.",
    "they commit with these: state.set × 1.",
  );
  await shows(page.getByRole("row").nth(1), 'delete 1 "Keep me"');
  expect(await page.getByRole("table").count()).toBe(1);
});

test("a run from Try is approved and resumed without leaving the console", async () => {
  const page = await visit(await startConsole(["--demo"]), "try");
  await page.getByLabel("Run as").selectOption("1");
  await page.getByLabel("Dry run").uncheck();
  await run(page, "return assert(work.project.delete({ id = 2 })).name");
  await page.getByRole("link", { name: "Review it" }).click();
  await shows(page.getByRole("region", { name: "Changes" }), '"Mobile app"', "by cascade", "2 → empty");
  expect(await page.getByRole("article").innerText()).not.toContain("need no approval");
  await press(page, "Approve");
  await shows(page.getByRole("main"), "Approved.");
  await page.getByRole("link", { name: "Try" }).click();
  await press(page, "Resume");
  await shows(page.getByRole("region", { name: "Writes" }), "work.project.delete × 1 committed");
});

test("the log is narrowed by caller and outcome, and shows a run's calls and writes", async () => {
  const shop = await startShop();
  const page = await visit(shop, "runs");
  await shows(page.getByRole("main"), "No runs yet");
  await shop.app.eval(`assert(state.set({ key = "k", value = [[${MARKUP}]] }))`, CLERK);
  await shop.app.eval(`error([[${MARKUP}]])`, CLERK);
  await shop.app.eval("return 1", { actor: { id: MARKUP } });
  await press(page, "Refresh");
  const [log, shown] = [page.getByRole("navigation", { name: "Log" }), page.getByRole("article", { name: "Run" })];
  await shows(shown, `Run by id ${MARKUP}`);
  expect(await log.getByRole("link").count()).toBe(3);
  await page.getByRole("combobox", { name: "Caller" }).selectOption({ label: "id 1, tenant a" });
  await shows(shown, `runtime_error Line 1: ${MARKUP}`);
  expect(await log.getByRole("link").count()).toBe(2);
  await page.getByRole("combobox", { name: "Outcome" }).selectOption("succeeded");
  await shows(shown, "state.set × 1 committed", '{"key":"k"', "allowed");
  await page.getByRole("combobox", { name: "Outcome" }).selectOption("declined");
  await shows(page.getByRole("main"), "No run matches");
});
