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
export interface Layout {
  resource: Resource;
  fields: Field[];
  related: { relation: Relation; query: RecordsQuery | FigureQuery }[];
}

export const KINDS = ["count", "count_distinct", "sum", "avg", "min", "max", "list", "first", "exists"] as const;

export interface Figure {
  kind: (typeof KINDS)[number];
  of?: Path;
}

export type GroupKey = { name: string; of: Path; period?: Period };
export type GroupFigure = { name: string } & Figure;

interface Rows {
  resource: Resource;
  filter: Filter;
  slice: Slice;
}

export interface RecordsQuery extends Rows {
  gives: "records";
  layout: Layout;
  sort: Sort<Path>[];
  page?: Paging;
}

export interface FigureQuery extends Rows {
  gives: "figure";
  figure: Figure;
  sort: Sort<Path>[];
}

export interface GroupsQuery extends Rows {
  gives: "groups";
  keys: GroupKey[];
  figures: GroupFigure[];
  /** By the name of a group key or an aggregate. */
  sort: Sort<string>[];
  page?: Paging;
}

export type ReadQuery = RecordsQuery | FigureQuery | GroupsQuery;
