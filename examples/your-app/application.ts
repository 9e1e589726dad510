// An application as it is before Tidelock: Drizzle tables, CASL rules, and service functions that use both.

import { AbilityBuilder, createMongoAbility, ForbiddenError, subject } from "@casl/ability";
import { and, asc, eq, gt } from "drizzle-orm";
import { integer, type PgDatabase, type PgQueryResultHKT, pgTable, text } from "drizzle-orm/pg-core";

export interface User {
  id: number;
  role: "customer" | "support";
}

export const SCHEMA = `
  CREATE TABLE orders (id integer PRIMARY KEY, customer_id integer NOT NULL, total integer NOT NULL, status text NOT NULL, note text);
  CREATE TABLE refunds (id integer PRIMARY KEY GENERATED ALWAYS AS IDENTITY, order_id integer NOT NULL REFERENCES orders, amount integer NOT NULL);
  INSERT INTO orders VALUES (1, 1, 40, 'paid', NULL), (2, 1, 250, 'paid', NULL), (3, 1, 15, 'paid', NULL), (4, 2, 90, 'paid', NULL);`;

const orders = pgTable("orders", {
  id: integer("id").primaryKey(),
  customerId: integer("customer_id").notNull(),
  total: integer("total").notNull(),
  status: text("status").notNull(),
  note: text("note"),
});

const refunds = pgTable("refunds", {
  id: integer("id").primaryKey().generatedAlwaysAsIdentity(),
  orderId: integer("order_id").notNull(),
  amount: integer("amount").notNull(),
});

type Database = PgDatabase<PgQueryResultHKT>;

function abilityOf(user: User) {
  const { can, build } = new AbilityBuilder(createMongoAbility);
  can("refund", "Order", user.role === "support" ? undefined : { customerId: user.id });
  return build();
}

export function refundOrder(db: Database, user: User, { id, amount }: { id: number; amount: number }) {
  return db.transaction(async (tx) => {
    const [order] = await tx.update(orders).set({ status: "refunded" }).where(eq(orders.id, id)).returning();
    ForbiddenError.from(abilityOf(user)).throwUnlessCan("refund", subject("Order", order ?? {}));
    const [refund] = await tx.insert(refunds).values({ orderId: id, amount }).returning();
    return refund;
  });
}

const PAGE_SIZE = 2;

export async function listOrders(db: Database, user: User, after = 0) {
  const own = and(eq(orders.customerId, user.id), gt(orders.id, after));
  const items = await db.select().from(orders).where(own).orderBy(asc(orders.id)).limit(PAGE_SIZE);
  return { items, nextCursor: items.length === PAGE_SIZE ? items.at(-1)?.id : undefined };
}

const SESSIONS = new Map<string, User>([
  ["Bearer first-customer", { id: 1, role: "customer" }],
  ["Bearer second-customer", { id: 2, role: "customer" }],
]);

/** Stands for the application's own sign-in. */
export const userOf = (request: Request): User | undefined => SESSIONS.get(request.headers.get("authorization") ?? "");
