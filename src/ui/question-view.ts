import type { Who } from "./words.js";

/** One value of a row. An update's has both sides. */
export interface CellView {
  before?: string;
  after?: string;
  isGenerated?: boolean;
}

export interface TableView {
  resource: string;
  columns: string[];
  rows: { action: "create" | "update" | "delete"; isCascade: boolean; cells: CellView[] }[];
  /** How many more rows there are than are shown. */
  omitted: number;
}

/** A question in words, as the console and the approvals page show it. */
export interface QuestionView {
  id: string;
  question: string;
  round: number;
  status: "waiting" | "approved" | "declined" | "resumed";
  requester: Who;
  expiresAt: number;
  /** One sentence for each kind of change. */
  summary: string[];
  notes: string[];
  tables: TableView[];
  /** The pending calls of actions, APIs and tools, and the writes whose rows the requester cannot read. */
  calls: { call: string; description?: string; inputs: [name: string, value: string][] }[];
  decisions: { at: string; text: string }[];
  script: string;
  args?: string;
}
