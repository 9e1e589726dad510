import { type Config, defineAction, type Identity, type Rule } from "tidelock";
import { z } from "zod";
import { createDemoDatabase } from "./database.js";

export const defaultUser: Identity = { actor: { id: 1, role: "member" }, tenant: "acme" };

const managers: Rule = [{ when: { role: "manager" } }];
const ownOrManaged: Rule = [{ when: { role: "manager" } }, { where: { owner_id: "$actor.id" } }];

const workload = defineAction({
  description: "Sum up the open todos that you can see: how many, how many are overdue, and the hours left",
  kind: "get",
  input: z.object({ project_id: z.number().int().optional().describe("Only this project's todos") }),
  output: z.object({ open: z.number().int(), overdue: z.number().int(), hours: z.number() }).meta({ id: "Workload" }),
  allow: ({ actor }) => actor?.id !== undefined,
  // `call` runs as the same caller, so the action needs no checks of its own.
  async run(input, { call }) {
    const filter = { done: false, ...input };
    const late = { ...filter, due_on: { less_than: new Date().toISOString().slice(0, 10) } };
    return {
      open: await call<number>("work.todo.read", { filter, operation: "count" }),
      overdue: await call<number>("work.todo.read", { filter: late, operation: "count" }),
      hours: (await call<number | null>("work.todo.read", { filter, operation: ["sum", "estimate_hours"] })) ?? 0,
    };
  },
});

/** A project tracker for two companies. Members see their own todos, managers all of their company's. */
export function demoConfig() {
  return {
    sources: {
      work: {
        sql: createDemoDatabase(),
        description: "A project tracker. `my_id` is your user's id.",
        resources: {
          todo: {
            description:
              "A task. It is overdue when it is not done and its due date has passed. `my_id` is your `owner_id`",
            tenant: "org",
            set: { owner_id: "$actor.id" },
            allow: { read: ownOrManaged, write: ownOrManaged },
            fields: { priority: { description: "1 is low, 2 normal, 3 high.", values: [1, 2, 3] } },
          },
          project: {
            description: "A group of todos",
            tenant: "org",
            allow: { read: true, write: managers },
            approve: ["delete"],
          },
          user: {
            description: "Someone in your company",
            tenant: "org",
            allow: { read: true },
            fields: { email: { read: [{ when: { role: "manager" } }, { where: { id: "$actor.id" } }] } },
          },
        },
        actions: { workload },
      },
    },
    globals: { my_id: "$actor.id" },
  } satisfies Config;
}
