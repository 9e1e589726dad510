import { useMemo, useState } from "preact/hooks";
import { printable, truncate } from "../../../base/suggest.js";
import { Code } from "../../../ui/parts.js";
import { counted } from "../../../ui/words.js";
import { Choice, Paged } from "../parts.js";
import { Chart } from "./chart.js";
import { cellText, type Grid, gridOf, isNil, labelColumn, numericColumns } from "./grid.js";

const MAX_CELL_LENGTH = 300;
const MAX_COLUMNS = 300;
const MAX_BARS_AT_FIRST = 20;

function Table({ grid }: { grid: Grid }) {
  const numeric = useMemo(() => numericColumns(grid), [grid]);
  const classOf = (place: number) => (numeric.includes(place) ? "number" : undefined);
  return (
    <Paged items={grid.rows} size={50}>
      {(page) => (
        // biome-ignore lint/a11y/noNoninteractiveTabindex: the keyboard must be able to scroll it
        <div class="scrolls bounded" tabIndex={0}>
          <table class="data">
            <thead>
              <tr>
                {grid.columns.map((name, place) => (
                  <th scope="col" key={name} class={classOf(place)}>
                    {printable(name)}
                  </th>
                ))}
              </tr>
            </thead>
            <tbody>
              {page.map((row, index) => (
                <tr key={index}>
                  {row.map((value, place) => (
                    <td key={place} class={classOf(place)}>
                      {isNil(value) ? <i class="quiet">nil</i> : printable(truncate(cellText(value), MAX_CELL_LENGTH))}
                    </td>
                  ))}
                </tr>
              ))}
            </tbody>
          </table>
        </div>
      )}
    </Paged>
  );
}

function Json({ value }: { value: unknown }) {
  const lines = useMemo(() => JSON.stringify(value, null, 2).split("\n"), [value]);
  return (
    <Paged items={lines} size={1000}>
      {(page) => <Code text={page.join("\n")} />}
    </Paged>
  );
}

type Form = "Chart" | "Table" | "JSON";

function formsOf(result: unknown) {
  const grid = gridOf(result, MAX_COLUMNS);
  const label = grid && labelColumn(grid);
  const forms: Form[] = [
    ...(grid ? ["Table" as const] : []),
    "JSON",
    ...(label === undefined ? [] : ["Chart" as const]),
  ];
  const isSummary = grid && label !== undefined && grid.rows.length > 1 && grid.rows.length <= MAX_BARS_AT_FIRST;
  const isFigures =
    isSummary && Array.isArray(result) && !grid.columns.includes("id") && !numericColumns(grid).includes(label);
  return { grid, label, forms, first: isFigures ? "Chart" : (forms[0] ?? "JSON") };
}

export function Result({ result }: { result: unknown }) {
  const { grid, label, forms, first } = useMemo(() => formsOf(result), [result]);
  const [form, setForm] = useState<Form>(first);
  return (
    <section aria-label="Result">
      <div class="title">
        <h2>Result {Array.isArray(result) && <small>{counted(result.length, "row")}</small>}</h2>
        {forms.length > 1 && <Choice label="Show as" options={forms} chosen={form} onChoose={setForm} />}
      </div>
      {form === "JSON" && <Json value={result} />}
      {form === "Table" && grid && <Table grid={grid} />}
      {form === "Chart" && grid && label !== undefined && <Chart grid={grid} firstLabel={label} />}
    </section>
  );
}
