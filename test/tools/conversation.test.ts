import { Annotation, Command, isGraphInterrupt, MemorySaver, START, StateGraph } from "@langchain/langgraph";
import { createMCPElicitationResume, MCPAdapter } from "@langchain/mcp-adapters";
import { beforeEach, expect, test } from "vitest";
import { action, atEnd, startApp } from "../support/apps.js";
import { createDatabase } from "../support/databases.js";
import { CLIENTS, connectClient, listen } from "../support/processes.js";
import { describeEngines, storeEngineFor } from "../support/suites.js";

process.env.LANGSMITH_TRACING = "false";
process.env.LANGCHAIN_TRACING_V2 = "false";

const DELETE_OLD =
  "for _, row in ipairs(db.item.read({ filter = { old = 1 } })) do assert(db.item.delete({ id = row.id })) end";

describeEngines("on %s", async (dialect) => {
  const database = await createDatabase(dialect, "CREATE TABLE item (id AUTO, old INTEGER, name TEXT)");
  let sent = [];
  const actions = {
    pay: action((to) => sent.push(to), { kind: "call", approve: true }),
    mail: action(() => sent.push("mail"), { kind: "call" }),
  };
  const app = await startApp({
    sources: { db: { sql: database.url, allow: { read: true, write: true }, approve: true }, t: { actions } },
    store: (await createDatabase(storeEngineFor(dialect))).url,
  });
  const url = await listen(app);
  const left = async () => (await database.rows("SELECT id FROM item ORDER BY id")).flat();

  beforeEach(async () => {
    sent = [];
    await database.run("DELETE FROM item; INSERT INTO item VALUES (1, 1, 'a'), (2, 0, 'b'), (3, 0, 'c'), (4, 0, 'd')");
    for (const { id } of await app.runs.list({ waiting: true })) await app.runs.decline(id);
  });

  /** Runs a script in a graph, which stops at each question and sends the whole call again when it is resumed. */
  async function inLangGraph(script, answer) {
    const adapter = new MCPAdapter({ servers: { tidelock: { transport: "http", url, mode: "modern" } } });
    atEnd(() => adapter.close());
    const tool = (await adapter.listTools()).find(({ name }) => name.endsWith("eval"));
    const graph = new StateGraph(Annotation.Root({ answer: Annotation }))
      .addNode("run", async (_, config) => ({
        answer: await tool
          .invoke({ script }, config)
          .catch((error) => (isGraphInterrupt(error) ? Promise.reject(error) : error.message)),
      }))
      .addEdge(START, "run")
      .compile({ checkpointer: new MemorySaver() });
    const [config, questions] = [{ configurable: { thread_id: "1" } }, []];
    let state = await graph.invoke({ answer: "" }, config);
    while (state.__interrupt__) {
      const [pending] = state.__interrupt__;
      const [[key, request]] = Object.entries(pending.value.requests);
      questions.push(request.message ?? request.params.message);
      const resume = createMCPElicitationResume(pending, { [key]: { action: await answer(questions.length) } });
      state = await graph.invoke(new Command({ resume }), config);
    }
    return { questions, answer: state.answer };
  }

  test("through LangChain, an accept covers only the rows that were shown", async () => {
    const { questions } = await inLangGraph(DELETE_OLD, async (count) => {
      await database.run("UPDATE item SET old = 1");
      return count === 1 ? "accept" : "decline";
    });
    expect(questions.map((text) => text.match(/Delete the/g).length)).toEqual([1, 4]);
    expect(await left()).toEqual([1, 2, 3, 4]);
  });

  test.each([
    ["t.pay('ann') t.pay('bob') t.pay('cy')", ["ann", "bob", "cy"], 3],
    [`t.mail() ${DELETE_OLD}`, ["mail"], 1],
  ])("through LangChain, %s does each thing once", async (script, calls, count) => {
    const { questions } = await inLangGraph(script, () => "accept");
    expect(sent).toEqual(calls);
    expect(questions.length).toEqual(count);
    expect(await app.runs.list({ waiting: true })).toEqual([]);
  });

  async function post(args, extra) {
    const envelope = {
      "io.modelcontextprotocol/protocolVersion": "2026-07-28",
      "io.modelcontextprotocol/clientInfo": { name: "test", version: "1" },
      "io.modelcontextprotocol/clientCapabilities": { elicitation: { form: {} } },
    };
    const headers = { "mcp-protocol-version": "2026-07-28", "mcp-method": "tools/call", "mcp-name": "eval" };
    const response = await fetch(url, {
      method: "POST",
      headers: { "content-type": "application/json", accept: "application/json, text/event-stream", ...headers },
      body: JSON.stringify({
        jsonrpc: "2.0",
        id: 1,
        method: "tools/call",
        params: { name: "eval", arguments: args, _meta: envelope, ...extra },
      }),
    });
    return (await response.json()).result;
  }
  const accepting = ({ requestState, inputRequests }) => ({
    requestState,
    inputResponses: { [Object.keys(inputRequests)[0]]: { action: "accept" } },
  });

  test.each([
    { script: "return 1", dry_run: true },
    { script: DELETE_OLD, dry_run: true },
    { script: DELETE_OLD, args: { n: 1 } },
  ])("a requestState that comes back with %j is refused", async (other) => {
    const answer = await post(other, accepting(await post({ script: DELETE_OLD })));
    expect(JSON.parse(answer.content[0].text).error.code).toBe("invalid_input");
    expect(await left()).toEqual([1, 2, 3, 4]);
  });

  test("an answer to another question does not count", async () => {
    const [first, second] = [await post({ script: "t.pay('ann')" }), await post({ script: DELETE_OLD })];
    await post({ script: DELETE_OLD }, { ...accepting(first), requestState: second.requestState });
    expect(sent).toEqual([]);
    expect(await left()).toEqual([1, 2, 3, 4]);
  });

  test("the form has a field, and the question says what changes in plain words", async () => {
    const script =
      "db.item.update({ id = 2, name = 'x' }) db.item.delete({ id = 1 }) db.item.create({ id = 9, name = 'new' })";
    const [{ params }] = Object.values((await post({ script })).inputRequests);
    expect(params.requestedSchema.properties.approve.type).toBe("boolean");
    expect(params.message).toContain('Change the db.item with id 2: name from "b" to "x".');
    expect(params.message).toContain('Delete the db.item with id 1, which has old 1, name "a".');
    expect(params.message).toContain('Create a db.item with id 9, name "new".');
  });

  test.each(CLIENTS)(
    "with %s, a call that is sent again rejoins its run, and a decline claims no person",
    async (line) => {
      const replies = [{ action: "cancel" }, { action: "accept", content: { approve: false } }, { action: "accept" }];
      const client = await connectClient(line, { url, onQuestion: () => replies.shift() });
      const script = `t.mail() ${DELETE_OLD}`;
      expect((await client.eval(script)).error.code).toBe("approval_required");
      const { error } = await client.eval(script);
      expect(error.code).toBe("approval_declined");
      expect(/person/i.test(error.message)).toBe(false);
      expect(sent).toEqual(["mail"]);
      expect((await client.eval(script)).error).toBe(undefined);
      expect(await left()).toEqual([2, 3, 4]);
    },
  );
});
