import { spawn } from "node:child_process";
import { once } from "node:events";
import { join } from "node:path";
import fc from "fast-check";
import { countTokens } from "gpt-tokenizer";
import { describe, expect, test, vi } from "vitest";
import { renderAnswer } from "../../dist/tools/answer.js";
import { tempFolder } from "../support/apps.js";
import { BIN, CLIENTS, connectClient, luaBlocks } from "../support/processes.js";

const MANAGER = ["--demo", "--actor", '{"id":3,"role":"manager"}'];

describe.each(CLIENTS)("%s", async (line) => {
  const session = await connectClient(line, { args: ["--demo"] });
  const { client, call, text } = session;

  test("has four flat, annotated tools that cost under 800 tokens", async () => {
    const { tools } = await client.listTools();
    expect(tools.map(({ name, annotations }) => [name, annotations.readOnlyHint])).toEqual([
      ["list-callables", true],
      ["get-docs", true],
      ["search", true],
      ["eval", false],
    ]);
    expect(JSON.stringify(tools)).not.toMatch(/\$ref|anyOf/);
    const descriptions = [client.getInstructions(), ...tools.map((tool) => tool.description)];
    expect(Math.max(...descriptions.map((each) => each.length))).toBeLessThan(2000);
    expect(
      countTokens(descriptions.join("\n") + JSON.stringify(tools.map((tool) => tool.inputSchema.properties))),
    ).toBeLessThan(800);
  });

  test("a client lists the callables, reads a page and runs a script", async () => {
    expect(await text("list-callables", {})).toMatch(/^- `work\.todo\.read`.*: id\* integer, org text/m);
    expect(await text("list-callables", { prefix: "work" })).toMatch(
      /^- `work\.todo\.read` \(list\)[\s\S]*## Types[\s\S]*## Topics/m,
    );
    expect(await text("search", { query: "remove a todo" })).toMatch(/^- `work\.todo\.delete`/);
    expect(await text("search", { query: " " })).not.toContain("- `");
    expect(await call("get-docs", { name: "work.tood" })).toMatchObject({
      isError: true,
      content: [{ text: expect.stringContaining("`work.todo`") }],
    });
    expect(await session.eval("return args.n, math.maxinteger", { args: { n: 1 } })).toEqual({
      result: [1, "9223372036854775807"],
    });
    expect((await call("eval", { script: "error('x')" })).isError).toBe(true);
    expect((await session.eval("work.todo.delete({ id = 1 })", { dryRun: true })).error.message).toContain("`dry_run`");
  });

  test("reports progress, and a cancelled script rolls back", async () => {
    const cancel = new AbortController();
    const script = "assert(work.todo.delete({ id = 1 })) while true do end";
    await expect(
      call("eval", { script }, { signal: cancel.signal, onprogress: () => cancel.abort() }),
    ).rejects.toThrow();
    expect(cancel.signal.aborted).toBe(true);
    expect((await session.eval("work.todo.update({ id = 1, done = true }).id")).result).toBe(1);
  });

  test("asks its user once, and acts on the answer", async () => {
    const onQuestion = vi
      .fn()
      .mockReturnValueOnce({ action: "decline" })
      .mockReturnValueOnce({ action: "cancel" })
      .mockReturnValue({ action: "accept", content: {} });
    const manager = await connectClient(line, { args: MANAGER, onQuestion });
    const script =
      "for id = 1, 2 do assert(work.project.delete({ id = id })) end return work.project.read({ operation = 'count' })";
    expect((await manager.eval(script)).error.code).toBe("approval_declined");
    expect((await manager.eval(script)).error.code).toBe("approval_required");
    expect(await manager.eval(script)).toMatchObject({
      result: 1,
      writes: [{ call: "work.project.delete", count: 2, status: "committed" }, { call: "work.todo.update" }],
    });
    const question =
      /^Allow these 2 writes\?\n- work.project.delete \{"id":1\}\n {2}Delete .*"Website".*\n {2}By cascade: Change 20 work.todo rows with id 1; id 4;.*: project_id from 1 to empty/;
    expect(onQuestion.mock.calls).toEqual(Array(3).fill([expect.stringMatching(question)]));
  });
});

test("no tool input can approve", async () => {
  const manager = await connectClient(CLIENTS[0], { args: MANAGER });
  const { error } = await manager.eval("work.project.delete({ id = 1 })", { approve: true });
  expect(JSON.parse(await manager.text("eval", { resume: error.run, approve: true })).error.code).toBe(
    "approval_required",
  );
});

test("every example on the demo's pages and topics runs", async () => {
  const manager = await connectClient(CLIENTS[1], { args: MANAGER });
  const scripts = luaBlocks(await manager.text("get-docs", { name: "full" }));
  expect(scripts.length).toBeGreaterThan(20);
  for (const script of scripts) expect((await manager.eval(script, { dry_run: true })).error, script).toBeUndefined();
});

test("only protocol goes to stdout, and the server ends with its client", async () => {
  const folder = tempFolder({
    "tidelock.config.ts":
      'console.log("noise"); setInterval(() => {}, 1000); export default { name: "quiet" as string };',
  });
  const child = spawn(process.execPath, [BIN, "serve", "--config", join(folder, "tidelock.config.ts")]);
  const params = { protocolVersion: "2025-06-18", capabilities: {}, clientInfo: { name: "test", version: "1" } };
  child.stdin.write(`${JSON.stringify({ jsonrpc: "2.0", id: 1, method: "initialize", params })}\n`);
  expect(JSON.parse((await once(child.stdout, "data"))[0]).result.serverInfo.name).toBe("quiet");
  child.stdin.end();
  expect(await once(child, "exit")).toEqual([0, null]);
});

describe("a long answer", () => {
  test("keeps whole rows and small values, and says what was cut", () => {
    const rows = Array.from({ length: 5000 }, (_, id) => ({ id, name: "é".repeat(20) }));
    const { result, truncated } = JSON.parse(renderAnswer({ result: { rows, total: 5000 } }, 24_000).content[0].text);
    expect(result).toEqual({ rows: rows.slice(0, result.rows.length), total: 5000 });
    expect(result.rows.length).toBeGreaterThan(300);
    expect(truncated).toContain(`result.rows has ${result.rows.length} of 5000 items`);
  });

  test("a truncated answer is always valid JSON within the limit", () => {
    const answers = fc.record({
      result: fc.jsonValue({ depthSize: "large", stringUnit: "binary" }),
      output: fc.array(fc.string({ size: "large" })),
    });
    const fits = (answer, copies) => {
      const { text } = renderAnswer({ ...answer, result: Array(copies).fill(answer.result) }, 1000).content[0];
      expect(Buffer.byteLength(text)).toBeLessThanOrEqual(1000);
      expect(JSON.parse(text)).toHaveProperty("result");
    };
    fc.assert(fc.property(answers, fc.integer({ min: 1, max: 30 }), fits), { seed: 1, numRuns: 500 });
  });
});
