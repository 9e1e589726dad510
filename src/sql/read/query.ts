// A validated read: every name is resolved, and every value is cast.

import type { Filter } from "../rules/filter.js";
import type { Period } from "../schema/dialect.js";
import type { Field, Relation, Resource } from "../schema/model.js";

/** A field, at the end of any number of to-one relationships. */
export interface Path {
  hops: Relation[];
  field: Field;
}

export interface Sort<By> {
  by: By;
  descending: boolean;
  nilsFirst: boolean;
}

export interface Slice {
  limit?: number;
  offset?: number;
}

export interface Paging {
  limit?: number;
  offset?: number;
  after?: unknown;
  count: boolean;
  /** The parts of the input that a cursor is tied to. */
  identity: unknown;
}

/** The fields and related records that each record holds. */
export interface RecordLayout {
  resource: Resource;
  fields: Field[];
  /** It was asked for the default fields, by `"*"` or by naming none. */
  hasDefaults?: boolean;
  related: { relation: Relation; query: RecordsQuery | AggregateQuery }[];
}

export const KINDS = ["count", "count_distinct", "sum", "avg", "min", "max", "list", "first", "exists"] as const;

export interface Aggregate {
  kind: (typeof KINDS)[number];
  of?: Path;
}

export type GroupKey = { name: string; of: Path; period?: Period };
export type GroupAggregate = { name: string } & Aggregate;

interface Rows {
  resource: Resource;
  filter: Filter;
  slice: Slice;
}

export interface RecordsQuery extends Rows {
  gives: "records";
  layout: RecordLayout;
  sort: Sort<Path>[];
  page?: Paging;
}

export interface AggregateQuery extends Rows {
  gives: "aggregate";
  aggregate: Aggregate;
  sort: Sort<Path>[];
}

export interface GroupsQuery extends Rows {
  gives: "groups";
  keys: GroupKey[];
  aggregates: GroupAggregate[];
  /** By the name of a group key or an aggregate. */
  sort: Sort<string>[];
  page?: Paging;
}

export type ReadQuery = RecordsQuery | AggregateQuery | GroupsQuery;
