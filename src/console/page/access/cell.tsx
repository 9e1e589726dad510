import { printable } from "../../../base/suggest.js";
import { Prose } from "../../../ui/parts.js";
import { figure } from "../../../ui/words.js";
import type { Clause } from "../../rules.js";
import type { Answer } from "../client.js";
import type { Count } from "./counts.js";

type Cell = Answer<"access">["rows"][number]["cells"][number];
type Action = Cell["actions"][number];

function Seen({ count, mayRead }: { count: Count | undefined; mayRead: boolean }) {
  if (!mayRead) return <p class="count none">Cannot list</p>;
  if (!count) return <p class="count none">Counting…</p>;
  if (count.count === undefined)
    return (
      <p class="count fault">
        <Prose text={count.fault} />
      </p>
    );
  return (
    <p class="count">
      <b>{figure(count.count)}</b> {count.count === 1 ? "row" : "rows"}
    </p>
  );
}

function Verb({ name, isAllowed, needsApproval }: Action) {
  const [tone, meaning] = !isAllowed
    ? ["off", "denied"]
    : needsApproval
      ? ["warn", "with approval"]
      : ["good", "allowed"];
  return (
    <li class={`badge ${tone}`} aria-label={`${name}: ${meaning}`} title={meaning}>
      {name}
      {tone === "warn" && " · asks"}
    </li>
  );
}

const Clauses = ({ clauses }: { clauses: Clause[] }) =>
  clauses.length ? (
    clauses.map(({ text, grants }, index) => (
      <dd key={index} class={grants === "none" ? "fails" : "applies"}>
        <code>{printable(text)}</code>
      </dd>
    ))
  ) : (
    <dd class="fails">No rule allows it.</dd>
  );

const STATES = { hidden: "Hidden", masked: "Masked", locked: "Write rule on" };

/** Actions that have the same rule share a heading. */
function byRule(actions: Action[]) {
  const alike = new Map<string, Action[]>();
  for (const action of actions) {
    const key = JSON.stringify(action.clauses);
    alike.set(key, [...(alike.get(key) ?? []), action]);
  }
  return [...alike.values()].map((group) => ({
    title: group.map(({ name }) => name).join(", "),
    clauses: group[0]?.clauses ?? [],
  }));
}

function Reasons({ actions, fields, remarks }: Cell) {
  const groups = [
    ...byRule(actions),
    ...fields.map(({ name, state, clauses }) => ({
      title: `${state === "locked" ? "writing " : ""}field ${printable(name)}`,
      clauses,
    })),
  ];
  return (
    <div class="reasons">
      {groups.map(({ title, clauses }) => (
        <dl key={title}>
          <dt>{title}</dt>
          <Clauses clauses={clauses} />
        </dl>
      ))}
      {remarks.map((remark) => (
        <p key={remark}>
          <Prose text={remark} />
        </p>
      ))}
    </div>
  );
}

/** An entry that grants every row makes the others moot. */
function decidingOf(clauses: Clause[]): Clause[] {
  const whole = clauses.find(({ grants }) => grants === "all");
  if (whole) return whole.text === "true" ? [] : [whole];
  return clauses.filter(({ grants }) => grants === "some");
}

export function AccessCell(props: { cell: Cell; hasRows: boolean; count: Count | undefined; isOpen: boolean }) {
  const { cell, hasRows, count, isOpen } = props;
  const [first] = cell.actions;
  const allowed = byRule(cell.actions.filter(({ isAllowed }) => isAllowed));
  const deciding = allowed.flatMap(({ title, clauses }) =>
    decidingOf(clauses).map(({ text }) => (allowed.length > 1 ? `${title} ${text}` : text)),
  );
  const guarded = cell.actions.some(({ isAllowed }) => isAllowed) ? cell.fields : [];
  return (
    <td>
      {hasRows && <Seen count={count} mayRead={!!first?.isAllowed} />}
      <ul class="verbs">
        {cell.actions.map((action) => (
          <Verb key={action.name} {...action} />
        ))}
      </ul>
      {Object.entries(STATES).map(([state, title]) => {
        const names = guarded.filter((field) => field.state === state).map(({ name }) => printable(name));
        return (
          names.length > 0 && (
            <p class="fields" key={state}>
              <span class={state}>{title}</span> <code>{names.join(", ")}</code>
            </p>
          )
        );
      })}
      {isOpen || !first ? (
        <Reasons {...cell} />
      ) : (
        deciding.map((text, index) => (
          <code class="deciding" key={index}>
            {printable(text)}
          </code>
        ))
      )}
    </td>
  );
}
