// One script over a database, a REST API and another MCP server. Run it with: node dist/examples/join.js
import { once } from "node:events";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createApp } from "tidelock";
import { defaultUser, demoConfig } from "./demo/config.js";

const SPEC = {
  openapi: "3.1.0",
  paths: {
    "/rates/{project}": {
      get: {
        operationId: "getRate",
        tags: ["rate"],
        parameters: [{ name: "project", in: "path", schema: { type: "string" } }],
      },
    },
  },
};

const api = createServer((request, response) => {
  const reply = request.url === "/openapi.json" ? SPEC : { per_hour: request.url?.endsWith("Billing") ? 120 : 90 };
  response.writeHead(200, { "content-type": "application/json" }).end(JSON.stringify(reply));
});
await once(api.listen(0, "127.0.0.1"), "listening");

const notes = mkdtempSync(join(tmpdir(), "tidelock-notes-"));
writeFileSync(join(notes, "Website.txt"), "Launch before the trade fair.");

const demo = demoConfig();
const app = await createApp({
  ...demo,
  sources: {
    ...demo.sources,
    finance: { openapi: `http://127.0.0.1:${(api.address() as AddressInfo).port}/openapi.json` },
    files: { mcp: { command: "mcp-server-filesystem", args: [notes] } },
  },
});

const answer = await app.eval(
  `local projects = assert(work.todo.read({
     filter = { done = false }, group_by = "project.name", aggregate = { hours = { "sum", "estimate_hours" } } }))
   return parallel(projects, function(project)
     local rate = assert(finance.rate.get_rate({ project = project.project_name }))
     local note = files.read_text_file({ path = args.notes .. "/" .. project.project_name .. ".txt" })
     return { project = project.project_name, cost = project.hours * rate.per_hour, note = note and note.content }
   end)`,
  { ...defaultUser, args: { notes } },
);
console.log(JSON.stringify(answer));

await app.close();
api.close();
rmSync(notes, { recursive: true });
