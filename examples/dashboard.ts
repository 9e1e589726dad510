// Tiles that users write in Lua. Each runs read-only as whoever is looking, so sharing a tile shares no data.
import { createApp, type Identity } from "tidelock";
import { demoConfig } from "./demo/config.js";

const TILES = {
  "Open todos": 'work.todo.read({ filter = { done = false }, operation = "count" })',
  "Busiest project": `local top = assert(work.todo.read({ group_by = "project.name", aggregate = { n = "count" }, sort = "-n" }))
                      return top[1].project_name`,
  "Tidy up": "work.todo.delete({ id = 1 })",
};

const app = await createApp({ ...demoConfig(), limits: { timeoutMs: 5000, cpuMs: 500, calls: 20 } });

async function render(name: string, viewer: Identity): Promise<void> {
  for (const [title, script] of Object.entries(TILES)) {
    const { result, error } = await app.eval(script, { ...viewer, readOnly: true, only: ["work.*"] });
    console.log(`${name} | ${title}: ${error ? `(${error.code})` : JSON.stringify(result)}`);
  }
}

await render("Ada", { actor: { id: 1, role: "member" }, tenant: "acme" });
await render("Dev", { actor: { id: 4, role: "member" }, tenant: "globex" });
await app.close();
