// The README's script: a REST API joined with a database, as two users. Run it with: node dist/examples/costs.js
import { createApp } from "tidelock";
import { defaultUser, demoConfig } from "./demo/config.js";
import { startFinanceApi } from "./demo/finance-api.js";

const SCRIPT = `local rates = assert(finance.rate.list())
return work.select({ tables = { rate = rates }, sql = [[
  select p.name, sum(t.estimate_hours * r.per_hour) as cost
  from todo t join project p on p.id = t.project_id join rate r on r.project = p.name
  where not t.done group by p.name order by cost desc limit 2 ]] })`;

const demo = demoConfig();
const app = await createApp({ ...demo, sources: { ...demo.sources, finance: { openapi: await startFinanceApi() } } });

for (const id of [1, 2])
  console.log(JSON.stringify(await app.eval(SCRIPT, { ...defaultUser, actor: { id, role: "member" } })));

await app.close();
