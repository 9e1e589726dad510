// What a question would change. The console and the approvals page both show it.

import { printable } from "../base/suggest.js";
import { Badge, Code, Notice, Prose } from "./parts.js";
import type { CellView, QuestionView, TableView } from "./question-view.js";
import { counted, moment } from "./words.js";

function Cell({ before, after, isGenerated }: CellView) {
  return (
    <td>
      {before !== undefined && (
        <>
          <del>{printable(before)}</del> →{" "}
        </>
      )}
      {before === undefined ? printable(after ?? "") : <ins>{printable(after ?? "")}</ins>}
      {isGenerated && <small> generated</small>}
    </td>
  );
}

const Table = ({ resource, columns, rows, omitted }: TableView) => (
  <section aria-label={resource}>
    <h3>
      <code>{printable(resource)}</code>
    </h3>
    {/* biome-ignore lint/a11y/noNoninteractiveTabindex: a region that scrolls must be reachable by keyboard */}
    <div class="scrolls bounded" tabIndex={0}>
      <table class="data changes">
        <thead>
          <tr>
            {["Change", ...columns].map((title, index) => (
              <th scope="col" key={index}>
                {printable(title)}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {rows.map(({ action, isCascade, cells }, index) => (
            <tr key={index}>
              <th scope="row">
                <Badge word={action} />
                {isCascade && <small> by cascade</small>}
              </th>
              {cells.map((cell, column) => (
                <Cell key={column} {...cell} />
              ))}
            </tr>
          ))}
        </tbody>
      </table>
    </div>
    {omitted > 0 && (
      <Notice tone="warn" text={`${counted(omitted, "more row")} of this table would change too, and are not shown.`} />
    )}
  </section>
);

const Call = ({ call, description, inputs }: QuestionView["calls"][number]) => (
  <section aria-label={call}>
    <h3>{printable(description ?? call)}</h3>
    <code class="quiet">{printable(call)}</code>
    <table class="data inputs">
      <tbody>
        {inputs.map(([name, value]) => (
          <tr key={name}>
            <th scope="row">{printable(name)}</th>
            <td>{printable(value)}</td>
          </tr>
        ))}
      </tbody>
    </table>
  </section>
);

export const Changes = ({ summary, notes, tables, calls }: QuestionView) => (
  <section aria-label="Changes" class="stack">
    <ul class="summary">
      {summary.map((sentence) => (
        <li key={sentence}>
          <Prose text={sentence} />
        </li>
      ))}
    </ul>
    {notes.map((text) => (
      <Notice key={text} tone="warn" text={text} />
    ))}
    {calls.map((call, index) => (
      <Call key={index} {...call} />
    ))}
    {tables.map((table) => (
      <Table key={table.resource} {...table} />
    ))}
  </section>
);

export const Decisions = ({
  decisions,
  format = moment,
}: Pick<QuestionView, "decisions"> & { format?: typeof moment }) =>
  decisions.length ? (
    <section aria-label="Decisions">
      <h3>Decisions</h3>
      {decisions.map(({ at, text }, index) => (
        <p key={index}>
          {printable(text)} <small>{format(at)}</small>
        </p>
      ))}
    </section>
  ) : null;

export const FoldedScript = ({ script, args }: QuestionView) => (
  <details>
    <summary>The script</summary>
    <Code text={script} />
    {args && <Code text={`args = ${args}`} />}
  </details>
);
