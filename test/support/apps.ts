import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { createApp, defineAction } from "tidelock";
import { afterAll, expect } from "vitest";
import { z } from "zod";

const cleanUps = [];

/** Runs when the test file ends, last registered first. */
export const atEnd = (cleanUp) => cleanUps.push(cleanUp);

afterAll(async () => {
  for (const cleanUp of cleanUps.splice(0).reverse()) await cleanUp();
});

export async function startApp(config) {
  const app = await createApp({ log: "silent", ...config });
  atEnd(() => app.close());
  return app;
}

export function tempFolder(files = {}, prefix = "tidelock test é ") {
  const folder = mkdtempSync(join(tmpdir(), prefix));
  atEnd(() => rmSync(folder, { recursive: true, force: true }));
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), content);
  }
  return folder;
}

export async function resultOf(app, script, options) {
  const { result, error } = await app.eval(script, options);
  expect(error, script).toBeUndefined();
  return result;
}

export async function errorOf(app, script, options) {
  const answer = await app.eval(script, options);
  expect(answer.error, `${script} gave ${String(answer.result)}`).toBeDefined();
  return answer.error;
}

/** An action that anyone may call with anything. It reads, unless `extra` says otherwise. */
export const action = (run, extra) =>
  defineAction({ description: "A test action", kind: "get", input: z.any(), allow: true, run, ...extra });

/** A point that a script waits at until the test lets it go. */
export function checkpoint() {
  let arrive, release;
  const reached = new Promise((resolve) => {
    arrive = resolve;
  });
  const released = new Promise((resolve) => {
    release = resolve;
  });
  const wait = () => {
    arrive();
    return released;
  };
  return { reached, release, wait };
}

export function memoryLog() {
  const lines = [];
  const write = (fields, message) => lines.push({ ...fields, message });
  return { lines, info: write, warn: write, error: write };
}
