import { chromium } from "playwright-core";
import { expect, onTestFinished } from "vitest";
import { atEnd } from "../support/apps.js";
import { findProgram } from "../support/processes.js";

export const browser = await chromium.launch({ executablePath: process.env.CHROMIUM ?? findProgram("chromium") });
atEnd(() => browser.close());

/** Opens a tab of the console. The test fails if it throws, breaks its policy, asks another host or lets markup in. */
export async function visit({ url }, tab) {
  const page = await browser.newPage({ viewport: { width: 1360, height: 820 } });
  const faults = [];
  page.setDefaultTimeout(20_000);
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (message) => /Content Security|Trusted/.test(message.text()) && faults.push(message.text()));
  page.on("request", (request) => request.url().startsWith(`${url.origin}/`) || faults.push(request.url()));
  onTestFinished(async () => {
    const markup = await page.locator("img[onerror], body b:text-is('bold')").count();
    await page.close();
    expect({ faults, markup }).toEqual({ faults: [], markup: 0 });
  });
  await page.goto(`${url}#${tab}`);
  return page;
}

/** Waits until what a person reads there holds each text. */
export async function shows(locator, ...texts) {
  const read = async () => (await locator.innerText()).replace(/\s+/g, " ");
  for (const text of texts) await expect.poll(read, { timeout: 20_000 }).toContain(text);
}

export const press = (page, name) => page.getByRole("button", { name, exact: true }).click();

export async function write(page, script) {
  await page.getByRole("textbox", { name: "Script" }).focus();
  await page.keyboard.press("ControlOrMeta+A");
  await page.keyboard.press("Delete");
  await page.keyboard.insertText(script);
}

export async function run(page, script) {
  await write(page, script);
  await shows(page.getByRole("textbox", { name: "Script" }), script.split("\n")[0]);
  await Promise.all([page.waitForResponse("**/api/eval"), page.keyboard.press("ControlOrMeta+Enter")]);
}
