import { useState } from "preact/hooks";
import { printable } from "../../../base/suggest.js";
import type { Answer } from "../client.js";
import { Badge, Paged } from "../parts.js";
import { figure } from "../words.js";

type Write = Answer<"question">["writes"][number];
type Row = Write["rows"][number];

const Value = ({ text, tone }: { text: string | undefined; tone: string }) =>
  text === undefined ? <td class="quiet">no row</td> : <td class={tone}>{printable(text)}</td>;

/** One line for each field of each row, with the row named once. */
function Rows({ rows }: { rows: Row[] }) {
  return (
    <table class="data changes">
      <thead>
        <tr>
          {["Row", "Field", "Before", "After"].map((title) => (
            <th scope="col" key={title}>
              {title}
            </th>
          ))}
        </tr>
      </thead>
      {rows.map(({ resource, action, key, fields, isCascade }, index) => {
        const heading = (
          <th scope="rowgroup" rowSpan={fields.length || 1}>
            <Badge word={action} /> <code>{printable(resource)}</code> {printable(key)}
            {isCascade && <span class="quiet"> by cascade</span>}
          </th>
        );
        return (
          <tbody key={index}>
            {fields.length === 0 && (
              <tr>
                {heading}
                <td colSpan={3}>No value that the caller can see changes.</td>
              </tr>
            )}
            {fields.map(({ name, before, after, isGenerated }, place) => (
              <tr key={name}>
                {place === 0 && heading}
                <td>
                  {printable(name)} {isGenerated && <span class="quiet">generated</span>}
                </td>
                <Value text={before} tone="before" />
                <Value text={after} tone="after" />
              </tr>
            ))}
          </tbody>
        );
      })}
    </table>
  );
}

/** What a write does, once for each row. */
const kindsOf = ({ call, rows }: Write) =>
  rows.length ? rows.map(({ resource, action }) => `${resource}.${action}`) : [call];

/** With a count of each kind of change, so that one delete cannot hide among thousands of creates. */
export function Changes({ writes }: { writes: Write[] }) {
  const [only, setOnly] = useState<string>();
  const tally = new Map<string, number>();
  for (const kind of writes.flatMap(kindsOf)) tally.set(kind, (tally.get(kind) ?? 0) + 1);
  return (
    <>
      <fieldset class="chips" aria-label="Show only">
        {[...tally].map(([kind, count]) => (
          <button
            type="button"
            key={kind}
            aria-pressed={kind === only}
            onClick={() => setOnly(kind === only ? undefined : kind)}
          >
            {printable(kind)} × {figure(count)}
          </button>
        ))}
      </fieldset>
      <Listed key={only} writes={only ? writes.filter((write) => kindsOf(write).includes(only)) : writes} />
    </>
  );
}

const Listed = ({ writes }: { writes: Write[] }) => (
  <Paged items={writes} size={20}>
    {(page) =>
      page.map(({ call, input, note, rows }, index) => (
        <div class="write" key={index}>
          <p>
            <code>{printable(call)}</code>{" "}
            <span class="input">{input === undefined ? "by cascade" : printable(input)}</span>
          </p>
          {note && <p class="quiet">{note}</p>}
          {rows.length > 0 && (
            <Paged items={rows} size={50}>
              {(shown) => <Rows rows={shown} />}
            </Paged>
          )}
        </div>
      ))
    }
  </Paged>
);
