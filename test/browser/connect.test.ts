import { expect, test } from "vitest";
import { startSite } from "../support/approval-site.js";
import { startHostedServer } from "../support/hosted-server.js";
import { startIssuer } from "../support/issuer.js";
import { browser, press, shows } from "./browser.js";

const script = "assert(tracker.whoami()).user";

test("two callers sign in to an MCP server, and each reaches it as themselves, also after a restart", async () => {
  const provider = await startIssuer({ accounts: {}, host: "localhost" });
  const hosted = await startHostedServer(provider);
  const site = await startSite({
    sources: { tracker: { mcp: { url: hosted.url }, oauth: { grant: "authorization_code" }, allow: { read: true } } },
  });
  const users = () =>
    Promise.all(["ann", "max"].map(async (id) => (await (await site.connect(id))({ script })).result));

  for (const id of ["ann", "max"]) {
    const { error } = await (await site.connect(id))({ script });
    const page = await browser.newPage();
    await page.goto(error.url);
    for (const [issuer, account] of [
      [site.issuer, id],
      [provider, `${id} at the tracker`],
    ]) {
      await page.waitForURL(`${issuer.url}/interaction/*`);
      await page.getByLabel("Account").fill(account);
      await press(page, "Sign in");
    }
    await page.waitForURL("**/connect/tracker/done");
    await shows(page.getByRole("main"), "Connected", "tracker");
    await page.close();
  }

  expect(await users()).toEqual(["ann at the tracker", "max at the tracker"]);
  await site.restart();
  expect(await users()).toEqual(["ann at the tracker", "max at the tracker"]);
});
