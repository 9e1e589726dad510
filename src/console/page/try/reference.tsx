import { useRef, useState } from "preact/hooks";
import { printable } from "../../../base/suggest.js";
import { Code, Prose } from "../../../ui/parts.js";
import type { CallerName } from "../../callers.js";
import { type Loading, useAnswer, useSettled } from "../client.js";
import { Empty, Loaded, Paged } from "../parts.js";

const GUIDE = { name: "scripting", line: "The language, filters and errors" };

/** A table is too wide for the side of the page, so each row becomes a term, with its other cells below. */
function Terms({ text }: { text: string }) {
  const cellsOf = (line: string) =>
    line
      .split(/(?<!\\)\|/)
      .slice(1, -1)
      .map((cell) => cell.trim().replaceAll("\\|", "|"));
  const [titles = [], , ...rows] = text.split("\n").map(cellsOf);
  const worded = (cell: string, place: number) => (cell === "yes" ? titles[place + 1]?.toLowerCase() : cell);
  return (
    <dl>
      {rows.flatMap(([term = "", ...cells], index) => [
        <dt key={`term ${index}`}>
          <Prose text={term} />
        </dt>,
        <dd key={index}>
          <Prose text={cells.map(worded).filter(Boolean).join(" · ")} />
        </dd>,
      ])}
    </dl>
  );
}

function Paragraph({ text }: { text: string }) {
  const heading = /^#+ (.*)$/.exec(text)?.[1];
  if (heading !== undefined) return <h3>{printable(heading)}</h3>;
  if (/^\|.*\n\| ---/.test(text) && text.split("\n").every((line) => /^\|.*\|$/.test(line)))
    return <Terms text={text} />;
  return (
    <p>
      <Prose text={text} />
    </p>
  );
}

/** A page may quote a backend's own descriptions, so only headings and code are set apart. Nothing becomes a link. */
function Page({ text, onUse }: { text: string; onUse(script: string): void }) {
  return (
    <article class="page">
      {text.split(/^(```\w*\n[\s\S]*?^```)$/m).map((part, index) => {
        if (index % 2 === 0)
          return part
            .split(/\n{2,}/)
            .map((each, place) => each.trim() && <Paragraph key={`${index} ${place}`} text={each.trim()} />);
        const code = part.slice(part.indexOf("\n") + 1, -3).trimEnd();
        return (
          <div class="example" key={index}>
            <Code text={code} />
            {part.startsWith("```lua") && (
              <button type="button" onClick={() => onUse(code)}>
                Put in the editor
              </button>
            )}
          </div>
        );
      })}
    </article>
  );
}

type Hit = typeof GUIDE;

function Hits({ from, onOpen }: { from: Loading<Hit[]>; onOpen(name: string): void }) {
  const list = (hits: Hit[]) => (
    <ul class="picks">
      {hits.map(({ name, line }) => (
        <li key={name}>
          <button type="button" onClick={() => onOpen(name)}>
            <code>{printable(name)}</code>
            <small>
              <Prose text={line.replace(/^- `[^`]*` /, "")} />
            </small>
          </button>
        </li>
      ))}
    </ul>
  );
  return (
    <Loaded from={from}>
      {(hits) =>
        hits.length ? (
          <Paged items={hits} size={50}>
            {list}
          </Paged>
        ) : (
          <Empty title="Nothing found" text="Search finds only what this caller may use." />
        )
      }
    </Loaded>
  );
}

/** The `search` and `get-docs` tools, as this caller's model has them. */
export function Reference({ caller, onUse }: { caller: CallerName; onUse(script: string): void }) {
  const [typed, setTyped] = useState("");
  const [name, setName] = useState<string>();
  const query = useSettled(typed).trim();
  const hits = useAnswer("search", query ? { caller, query } : undefined);
  const roots = useAnswer("names", { caller, namespace: "" });
  const page = useAnswer("page", name === undefined ? undefined : { caller, name });
  // What was clicked is gone once a page opens or closes, so the keyboard goes on from the panel.
  const panel = useRef<HTMLDivElement>(null);
  const show = (next: string | undefined) => {
    setName(next);
    panel.current?.focus();
    panel.current?.scrollTo(0, 0);
  };
  const start = roots.value && [
    ...roots.value.map((root) => ({ name: root.name, line: "What this source has" })),
    GUIDE,
  ];
  return (
    <aside class="card reference" aria-label="Reference">
      <div class="tools">
        <input
          type="search"
          aria-label="Search the docs"
          placeholder="Search as the model does"
          value={typed}
          onInput={(event) => {
            setTyped(event.currentTarget.value);
            setName(undefined);
          }}
        />
        {name !== undefined && (
          <button type="button" onClick={() => show(undefined)}>
            Back
          </button>
        )}
      </div>
      <div class="scrolls" ref={panel} tabIndex={-1}>
        {name === undefined ? (
          <Hits from={query ? hits : { ...roots, value: start }} onOpen={show} />
        ) : (
          <Loaded from={page}>{(text) => <Page text={text} onUse={onUse} />}</Loaded>
        )}
      </div>
    </aside>
  );
}
