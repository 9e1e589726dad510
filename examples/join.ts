// One script over a database, a REST API and another MCP server. Run it with: node dist/examples/join.js
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createApp } from "tidelock";
import { defaultUser, demoConfig } from "./demo/config.js";
import { startFinanceApi } from "./demo/finance-api.js";

const notes = mkdtempSync(join(tmpdir(), "tidelock-notes-"));
writeFileSync(join(notes, "Website.txt"), "Launch before the trade fair.");

const demo = demoConfig();
const app = await createApp({
  ...demo,
  sources: {
    ...demo.sources,
    finance: { openapi: await startFinanceApi() },
    files: { mcp: { command: "mcp-server-filesystem", args: [notes] } },
  },
});

const answer = await app.eval(
  `local projects = assert(work.todo.read({
     filter = { done = false }, group_by = "project.name", aggregate = { hours = { "sum", "estimate_hours" } } }))
   return parallel(projects, function(project)
     local rate = assert(finance.rate.get({ project = project.project_name }))
     local note = files.read_text_file({ path = args.notes .. "/" .. project.project_name .. ".txt" })
     return { project = project.project_name, cost = project.hours * rate.per_hour, note = note and note.content }
   end)`,
  { ...defaultUser, args: { notes } },
);
console.log(JSON.stringify(answer));

await app.close();
rmSync(notes, { recursive: true });
