/** A result as rows and columns. */
export interface Grid {
  columns: string[];
  rows: unknown[][];
}

const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === "object" && value !== null && !Array.isArray(value);

export const isNil = (value: unknown): boolean => value === undefined || value === null;

export const cellText = (value: unknown): string => (typeof value === "string" ? value : (JSON.stringify(value) ?? ""));

/** Undefined for what would make no table: a single value, or rows with more than `mostColumns` names among them. */
export function gridOf(result: unknown, maxColumns: number): Grid | undefined {
  if (isRecord(result)) return { columns: ["key", "value"], rows: Object.entries(result) };
  if (!Array.isArray(result) || result.length === 0) return undefined;
  if (!result.every(isRecord)) return { columns: ["value"], rows: result.map((item) => [item]) };
  const names = new Set(result.flatMap((row) => Object.keys(row)));
  if (names.size > maxColumns) return undefined;
  const columns = [...names];
  // A query's rows have its order, and the keys of all others are sorted.
  const isSorted = result.every((row) => String(Object.keys(row)) === String(Object.keys(row).sort()));
  if (isSorted) columns.sort((a, b) => Number(b === "id") - Number(a === "id"));
  return {
    columns,
    rows: result.map((row) => columns.map((name) => (Object.hasOwn(row, name) ? row[name] : undefined))),
  };
}

/** The indexes of the columns that hold only numbers. */
export const numericColumns = ({ columns, rows }: Grid): number[] =>
  [...columns.keys()].filter(
    (place) =>
      rows.some((row) => !isNil(row[place])) &&
      rows.every((row) => isNil(row[place]) || typeof row[place] === "number"),
  );

/** Labels such as years are whole numbers that all differ and lie close together. */
function spreadOf({ rows }: Grid, place: number): number {
  const values = rows.map((row) => Number(row[place])).sort((a, b) => a - b);
  const couldLabel = values.every(Number.isInteger) && new Set(values).size === values.length;
  return couldLabel ? Number(values.at(-1)) - Number(values[0]) : Number.MAX_VALUE;
}

/** The column that names each bar, where the result is one label with numbers. A group's label may be a number too. */
export function labelColumn(grid: Grid): number | undefined {
  const numeric = numericColumns(grid);
  const others = [...grid.columns.keys()].filter((place) => !numeric.includes(place));
  if (grid.columns.length < 2 || others.length > 1) return undefined;
  return others[0] ?? numeric.toSorted((a, b) => spreadOf(grid, a) - spreadOf(grid, b))[0];
}
