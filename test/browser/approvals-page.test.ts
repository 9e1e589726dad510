import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { callerOf, startSite } from "../support/approval-site.js";
import { browser, press, shows } from "./browser.js";

const REFUND = `return assert(db.orders.update({ id = 1, status = "refunded" })).status`;

/** Opens a link in a browser of this person's own, and signs in. */
async function openAs(account, url, options) {
  const page = await browser.newPage(options);
  const faults = [];
  page.on("console", (message) => /Content Security/.test(message.text()) && faults.push(message.text()));
  onTestFinished(async () => {
    const markup = await page.locator("td b").count();
    await page.close();
    expect({ faults, markup }).toEqual({ faults: [], markup: 0 });
  });
  await page.goto(url);
  await page.getByLabel("Account").fill(account);
  await press(page, "Sign in");
  await page.waitForURL(url);
  return page;
}

/** Set SCREENSHOTS to a folder to look at the pages. */
const capture = (page, name) =>
  process.env.SCREENSHOTS && page.screenshot({ path: join(process.env.SCREENSHOTS, `${name}.png`), fullPage: true });

test("a manager approves what an agent asked for, and the requester cannot", async () => {
  const { app, connect } = await startSite();
  const evaluate = await connect("ann");
  const { error } = await evaluate({ script: REFUND });
  expect(error.message).toContain(error.url);

  const own = await openAs("ann", error.url);
  await shows(own.getByRole("main"), "someone else must decide");
  expect(await own.getByRole("button", { name: "Approve" }).count()).toBe(0);

  const page = await openAs("max", error.url, { viewport: { width: 390, height: 760 } });
  await shows(page.getByRole("main"), "Change 1 row in db.orders.", "Asked by Ann", '"paid" → "refunded"');
  expect(await page.getByText(REFUND).isVisible()).toBe(false);
  await capture(page, "one-row-phone");
  await page.getByLabel("Reason").fill("Arrived broken");
  await page.getByLabel("Reason").press("Enter");
  expect((await app.runs.show(error.run)).status).toBe("waiting");
  await press(page, "Approve");
  await shows(page.getByRole("main"), "Approved by max, on the approvals page: Arrived broken");

  expect((await evaluate({ resume: error.run })).result).toBe("refunded");
  expect(await app.runs.show(error.run)).toMatchObject({
    status: "succeeded",
    decisions: [{ decision: "approved", by: "max", reason: "Arrived broken", via: "page" }],
  });
});

test.each([
  ["phone", { viewport: { width: 390, height: 760 }, colorScheme: "dark" }],
  ["desktop", { viewport: { width: 1280, height: 800 }, colorScheme: "light" }],
])("500 rows are one table that fits a %s", async (name, options) => {
  const { app } = await startSite();
  const script = "local keys = {} for id = 1, 500 do keys[id] = { id = id } end assert(db.orders.delete_many(keys))";
  const page = await openAs("max", (await app.eval(script, callerOf("ann"))).error.url, options);
  await shows(page.getByRole("main"), "Delete 500 rows in db.orders.", "<b>bold</b> & Sons");
  await capture(page, `500-rows-${name}`);
  const { width, height } = await page
    .locator("html")
    .evaluate((html) => ({ width: html.scrollWidth, height: html.scrollHeight }));
  expect({
    tables: await page.getByRole("table").count(),
    rows: await page.locator("tbody tr").count(),
    width,
  }).toEqual({
    tables: 1,
    rows: 500,
    width: options.viewport.width,
  });
  expect(height).toBeLessThan(1200);
});

test("the list leads to an action's question, which shows its description and input, and a person can sign out", async () => {
  const { app, origin } = await startSite();
  await app.eval(`assert(shop.mail({ to = "a@example.com" }))`, callerOf("cy"));
  const page = await openAs("max", `${origin}/approvals`);
  await page.getByRole("link", { name: /Cy.*shop\.mail/ }).click();
  await shows(page.getByRole("region", { name: "Changes" }), "Mails a customer", 'to "a@example.com"');
  await capture(page, "action");
  await press(page, "Sign out");
  await page.getByRole("link", { name: "Sign in" }).click();
  await page.getByLabel("Account").waitFor();
});
