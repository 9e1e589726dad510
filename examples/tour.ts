// A real MCP client starts the demo server and answers a question the way a model would.
import { fileURLToPath } from "node:url";
import { Client } from "@modelcontextprotocol/client";
import { StdioClientTransport } from "@modelcontextprotocol/client/stdio";

const SCRIPT = `local overdue = { owner_id = my_id, priority = 3, done = false, due_on = { lt = today() } }
local count = assert(work.todo.read({ filter = overdue, operation = "count" }))
local oldest = assert(work.todo.read({ filter = overdue, sort = "created_at", limit = 5 }))
local days = 0
for _, todo in ipairs(oldest) do days = days + date.diff(now(), todo.created_at, "days") end
return { overdue = count, average_age_days = #oldest > 0 and days / #oldest or nil }`;

async function connectAs(id: number): Promise<Client> {
  const tidelock = fileURLToPath(new URL("../cli/main.js", import.meta.url));
  const args = [tidelock, "serve", "--demo", "--actor", JSON.stringify({ id, role: "member" })];
  const client = new Client({ name: "tour", version: "1.0.0" });
  await client.connect(new StdioClientTransport({ command: process.execPath, args, stderr: "ignore" }));
  return client;
}

const indent = (text: string) => text.replace(/^/gm, "    ");

async function exchange(
  client: Client,
  name: string,
  input: Record<string, string>,
  shownAs = Object.values(input).join(),
): Promise<void> {
  const { content, isError } = await client.callTool({ name, arguments: input });
  console.log(`→ ${name}\n${indent(shownAs)}\n←\n${indent(content[0]?.type === "text" ? content[0].text : "")}\n`);
  if (isError) process.exitCode = 1;
}

console.log(
  'Ada asks: "How many of my high-priority todos are overdue, and how old are the oldest five on average?"\n',
);
const ada = await connectAs(1);
console.log(`The server has the tools ${(await ada.listTools()).tools.map((tool) => tool.name).join(", ")}.\n`);
await exchange(ada, "search", { query: "overdue todos" });
await exchange(ada, "get-docs", { name: "work.todo" });
await exchange(ada, "eval", { script: SCRIPT });
await ada.close();

console.log("Ben asks the same, and gets his own answer.\n");
const ben = await connectAs(2);
await exchange(ben, "eval", { script: SCRIPT }, "(the same script)");
console.log("Asking for Ada's todos gets him none: the rules hold whatever the script says.\n");
await exchange(ben, "eval", { script: 'return work.todo.read({ filter = { owner_id = 1 }, operation = "count" })' });
await ben.close();
