// What a caller can do, which decides what the tools' descriptions and the topics mention.

import { type Callable, isWrite } from "./callable.js";

/** `dialect:` is followed by the sentences of `SelectDialect.hint`. */
export type Feature =
  | "tables"
  | "table-writes"
  | "select"
  | "paging"
  | "raw"
  | "writes"
  | "transactions"
  | "external-writes"
  | "approvals"
  | "sign-in"
  | "files"
  | "query"
  | "csv"
  | "base64"
  | "modules"
  | `dialect:${string}`;

export type Features = ReadonlySet<Feature>;

export const dialectsIn = (features: Features): string[] =>
  [...features].flatMap((feature) => /^dialect:(.*)/s.exec(feature)?.[1] ?? []);

export function addFeaturesOf(callable: Callable, features: Set<Feature>): void {
  const { resource, sqlDialect, transactional } = callable;
  if (resource) features.add("tables");
  if (sqlDialect) features.add("select").add(`dialect:${sqlDialect}`);
  if (callable.page) features.add("paging");
  if (callable.raw) features.add("raw");
  if (callable.needsApproval || callable.mayNeedApproval) features.add("approvals");
  if (!isWrite(callable)) return;
  features.add("writes").add(transactional ? "transactions" : "external-writes");
  if (resource) features.add("table-writes");
}
