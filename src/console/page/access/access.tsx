import { useState } from "preact/hooks";
import { printable } from "../../../base/suggest.js";
import { Notice, Prose } from "../../../ui/parts.js";
import { counted, whoText } from "../../../ui/words.js";
import { AddCaller, type CallerList, type KnownCaller } from "../callers.js";
import { type Answer, useAnswer, useSettled } from "../client.js";
import { Empty, Heading, Loaded, Paged, Pager } from "../parts.js";
import { AccessCell } from "./cell.js";
import { useCounts } from "./counts.js";

const FIRST_SHOWN = 4;

const toggled = <Item,>(items: Item[], item: Item) =>
  items.includes(item) ? items.filter((each) => each !== item) : [...items, item];

function Warnings() {
  const { value: warnings, fault } = useAnswer("warnings", {});
  if (fault) return <Notice tone="bad" text={fault} />;
  if (!warnings?.length)
    return <p class="all-clear">{warnings ? "The configuration has no warnings." : "Checking…"}</p>;
  return (
    <details class="notice warn" open={warnings.length <= 3}>
      <summary>{counted(warnings.length, "warning")}</summary>
      <Paged items={warnings} size={20}>
        {(page) => (
          <ul>
            {page.map((warning) => (
              <li key={warning}>
                <Prose text={warning} />
              </li>
            ))}
          </ul>
        )}
      </Paged>
    </details>
  );
}

function Matrix({ answer: { rows, lacks }, callers }: { answer: Answer<"access">; callers: KnownCaller[] }) {
  const [open, setOpen] = useState<string[]>([]);
  const countOf = useCounts(
    rows,
    callers.map(({ name }) => name),
  );
  return (
    <div class="card scrolls">
      <table class="matrix" style={{ minWidth: `${7 + 13 * callers.length}rem` }}>
        <thead>
          <tr>
            <th scope="col">Resource</th>
            {callers.map((caller, column) => (
              <th scope="col" key={column}>
                {caller.label} <small>{whoText(caller)}</small>
                {!!lacks[column]?.length && <small class="lacks">Lacks {lacks[column].join(", ")}</small>}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {rows.map(({ path, description, hasRows, cells }) => (
            <tr key={path}>
              <th scope="row">
                <button
                  type="button"
                  class="opens"
                  aria-expanded={open.includes(path)}
                  onClick={() => setOpen(toggled(open, path))}
                >
                  {printable(path)}
                </button>
                <small>
                  <Prose text={description} />
                </small>
              </th>
              {cells.map((cell, column) => (
                <AccessCell
                  key={column}
                  cell={cell}
                  hasRows={hasRows}
                  count={countOf(path, column)}
                  isOpen={open.includes(path)}
                />
              ))}
            </tr>
          ))}
        </tbody>
      </table>
    </div>
  );
}

export function Access({ roster, isReadOnly, isShown }: { roster: CallerList; isReadOnly: boolean; isShown: boolean }) {
  const [shown, setShown] = useState(() => [...roster.callers.keys()].slice(0, FIRST_SHOWN));
  const [typed, setTyped] = useState("");
  const filter = useSettled(typed);
  const [turned, setTurned] = useState({ filter, page: 0, total: 0, size: 1 });
  const page = turned.filter === filter ? turned.page : 0;
  const callers = roster.callers.filter((_, index) => shown.includes(index));
  const access = useAnswer(
    "access",
    isShown && callers.length ? { callers: callers.map(({ name }) => name), filter, page } : undefined,
  );
  // The pager stays while the next page loads, and so does the keyboard's focus in it.
  const { total, size } = access.value ? { total: access.value.total, size: access.value.pageSize } : turned;
  const emptiness = filter
    ? { title: "Nothing has that name", text: "The filter looks for its text in the names of tables and callables." }
    : { title: "No sources yet", text: "Add one under `sources`, or let `tidelock init` write the configuration." };
  return (
    <>
      <Heading title="Access" text="What each caller may do and see. Open a resource for the rules that decide it.">
        <input
          type="search"
          aria-label="Filter resources"
          placeholder="Filter resources"
          value={typed}
          onInput={(event) => setTyped(event.currentTarget.value)}
        />
        <button type="button" onClick={access.reload}>
          Refresh
        </button>
      </Heading>
      <div class="toolbar">
        <fieldset class="chips" aria-label="Callers">
          {roster.callers.map(({ label }, index) => (
            <button
              type="button"
              key={index}
              aria-pressed={shown.includes(index)}
              onClick={() => setShown(toggled(shown, index))}
            >
              {label}
            </button>
          ))}
        </fieldset>
        <AddCaller roster={roster} onAdded={(index) => setShown([...shown, index])} />
        <Warnings />
      </div>
      {isReadOnly && <Notice text="The configuration is read-only, so every write is denied whatever its rule says." />}
      {callers.length === 0 ? (
        <Empty title="No caller is chosen" text="Choose one or more above, or add one, to see them side by side." />
      ) : (
        <>
          <Loaded from={access}>
            {(answer) => (answer.total ? <Matrix answer={answer} callers={callers} /> : <Empty {...emptiness} />)}
          </Loaded>
          <Pager
            page={page}
            size={size}
            total={total}
            onTurn={(next) => setTurned({ filter, page: next, total, size })}
          />
        </>
      )}
    </>
  );
}
