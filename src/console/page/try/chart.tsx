import { useState } from "preact/hooks";
import { printable } from "../../../base/suggest.js";
import { Paged } from "../parts.js";
import { cellText, type Grid, isNil, numericColumns } from "./grid.js";

function ColumnChoice(props: {
  label: string;
  grid: Grid;
  places: number[];
  chosen: number;
  onChoose(place: number): void;
}) {
  const { label, grid, places, chosen, onChoose } = props;
  return (
    <label class="inline">
      {label}
      <select value={chosen} onChange={(event) => onChoose(Number(event.currentTarget.value))}>
        {places.map((place) => (
          <option key={place} value={place}>
            {printable(grid.columns[place] ?? "")}
          </option>
        ))}
      </select>
    </label>
  );
}

/** Bars from zero, one measure at a time, since two measures seldom share a scale. */
export function Chart({ grid, firstLabel }: { grid: Grid; firstLabel: number }) {
  const numeric = numericColumns(grid);
  const [label, setLabel] = useState(firstLabel);
  const [wanted, setMeasure] = useState(-1);
  const measures = numeric.filter((place) => place !== label);
  const measure = measures.includes(wanted) ? wanted : (measures.at(-1) ?? 0);
  const values = grid.rows.map((row) => Number(row[measure] ?? 0));
  const min = values.reduce((a, b) => Math.min(a, b), 0);
  const span = values.reduce((a, b) => Math.max(a, b), 0) - min || 1;
  const share = (amount: number) => `${(100 * amount) / span}%`;
  return (
    <figure class="chart" aria-label="Chart">
      <figcaption class="tools">
        {measures.length > 1 ? (
          <ColumnChoice label="Show" grid={grid} places={measures} chosen={measure} onChoose={setMeasure} />
        ) : (
          <span class="quiet">{printable(grid.columns[measure] ?? "")}</span>
        )}
        {numeric.includes(label) && (
          <ColumnChoice label="by" grid={grid} places={numeric} chosen={label} onChoose={setLabel} />
        )}
      </figcaption>
      <Paged items={grid.rows} size={40}>
        {(page) => (
          <ul>
            {page.map((row, index) => {
              const value = Number(row[measure] ?? 0);
              return (
                <li key={index}>
                  <span>{isNil(row[label]) ? "nil" : printable(cellText(row[label]))}</span>
                  <span class="track">
                    <span style={{ marginLeft: share(Math.min(0, value) - min), width: share(Math.abs(value)) }} />
                  </span>
                  <b>{isNil(row[measure]) ? "nil" : String(value)}</b>
                </li>
              );
            })}
          </ul>
        )}
      </Paged>
    </figure>
  );
}
