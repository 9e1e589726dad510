// All that the application adds to have Tidelock.

import { ForbiddenError } from "@casl/ability";
import { drizzle } from "drizzle-orm/node-postgres";
import type { Hono } from "hono";
import type { Pool } from "pg";
import { CallError, createApp, defineAction } from "tidelock";
import { createHttpHandler } from "tidelock/mcp";
import { z } from "zod";
import { listOrders, refundOrder, type User, userOf } from "./application.js";

declare module "tidelock" {
  interface Register {
    actor: User;
  }
}

const actions = {
  "order.refund": defineAction({
    description: "Refunds an order",
    input: z.object({ id: z.int(), amount: z.int().positive() }),
    allow: true,
    approve: ({ amount }) => amount > 100,
    transaction: "db",
    run: (input, { actor, client }) => refundOrder(drizzle(client), actor, input),
  }),
  "order.list": defineAction({
    description: "Lists your orders",
    kind: "list",
    input: z.object({ after: z.int().optional() }),
    allow: true,
    paging: { items: "items", cursor: { input: "after", from: "nextCursor" } },
    transaction: "db",
    run: ({ after }, { actor, client }) => listOrders(drizzle(client), actor, after),
  }),
};

export async function addTidelock(routes: Hono, pool: Pool) {
  const own = [{ where: { customer_id: "$actor.id" } }];
  const onError = (error: unknown) =>
    error instanceof ForbiddenError ? new CallError("forbidden", error.message) : undefined;
  const app = await createApp({
    sources: {
      db: {
        sql: pool,
        resources: { orders: { allow: { read: own, update: own }, fields: { total: { write: false } } } },
      },
      shop: { actions, onError },
    },
    auth: { authenticate: (request) => userOf(request) && { actor: userOf(request) } },
  });
  const handler = createHttpHandler(app, { path: "/api/agent/mcp", metrics: false });
  routes.all("/api/agent/*", (context) => handler(context.req.raw));
  return app;
}
