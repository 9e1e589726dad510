import { join } from "node:path";
import type { App, Identity } from "tidelock";
import { defaultUser } from "./config.js";
import { demoFolder } from "./database.js";

const member = defaultUser;
const manager = { actor: { id: 3, role: "manager" }, tenant: "acme" };
const outsider = { actor: { id: 4, role: "member" }, tenant: "globex" };
const guest = { actor: { role: "guest" }, tenant: "acme" };

/** The callers that `tidelock console --demo` offers. */
export const demoUsers: Record<string, Identity> = {
  Member: member,
  Manager: manager,
  "Other company": outsider,
  Guest: guest,
};

export const demoScript = `-- Hours of open work by project. Try it as another caller.
return assert(work.select([[
  select project.name as project, sum(estimate_hours) as hours_left
  from todo join project on project.id = todo.project_id
  where not todo.done
  group by project.name
  order by hours_left desc
]]))
`;

export const demoStore = () => join(demoFolder(), "store.sqlite");

const RUNS: [Identity, string][] = [
  [member, "return assert(work.workload())"],
  [outsider, 'return assert(work.todo.read({ filter = { done = false }, sort = "due_on", limit = 5 }))'],
  [member, 'return assert(work.project.create({ name = "Side project" }))'],
  [manager, 'return assert(work.todo.read({ filter = { status = "open" } }))'],
  [manager, "assert(work.todo.update({ id = 57, priority = 1 }))\nreturn assert(work.workload({ project_id = 1 }))"],
  [
    manager,
    `local project = assert(work.project.read({ filter = { name = "Billing" } }))[1]
assert(work.project.delete({ id = project.id }))
return "Deleted " .. project.name`,
  ],
];

/** Gives the run log something to show. The last script is left waiting for approval. */
export async function playDemoRuns(app: App): Promise<void> {
  for (const [caller, script] of RUNS) await app.eval(script, caller);
}
