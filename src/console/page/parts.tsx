// Small components that the pages share.

import { type ComponentChildren, Fragment } from "preact";
import { useState } from "preact/hooks";
import { printable } from "../../base/suggest.js";
import { Badge, Notice, Prose } from "../../ui/parts.js";
import { figure, whoText } from "../../ui/words.js";
import type { Loading } from "./client.js";

/** A run in a list of them. The children are its last line. */
export function RunLink(props: {
  href: string;
  isCurrent: boolean;
  run: Parameters<typeof whoText>[0] & { status: string };
  code: string;
  children: ComponentChildren;
}) {
  return (
    <a href={props.href} aria-current={props.isCurrent}>
      <span class="title">
        <b>{whoText(props.run)}</b> <Badge word={props.run.status} />
      </span>
      <code>{printable(props.code)}</code>
      <small>{props.children}</small>
    </a>
  );
}

export const Empty = ({ title, text }: { title: string; text: string }) => (
  <div class="empty">
    <h3>{title}</h3>
    <p>
      <Prose text={text} />
    </p>
  </div>
);

export function Loaded<Value>({ from, children }: { from: Loading<Value>; children(value: Value): ComponentChildren }) {
  if (from.fault !== undefined)
    return (
      <Notice tone="bad" text={from.fault}>
        <button type="button" onClick={from.reload}>
          Try again
        </button>
      </Notice>
    );
  return from.value === undefined ? <p class="loading">Loading…</p> : children(from.value);
}

export function Pager(props: { page: number; size: number; total: number; onTurn(page: number): void }) {
  const { page, size, total, onTurn } = props;
  if (total <= size) return null;
  const [isFirst, isLast] = [page === 0, (page + 1) * size >= total];
  // Not `disabled`, which would drop the keyboard's focus at either end.
  return (
    <div class="pager">
      <span>
        {figure(page * size + 1)}–{figure(Math.min(total, (page + 1) * size))} of {figure(total)}
      </span>
      <button type="button" aria-disabled={isFirst} onClick={() => isFirst || onTurn(page - 1)}>
        Previous
      </button>
      <button type="button" aria-disabled={isLast} onClick={() => isLast || onTurn(page + 1)}>
        Next
      </button>
    </div>
  );
}

/** Draws one page of a list, so that a long one costs no more than a short one. */
export function Paged<Item>(props: { items: Item[]; size: number; children(page: Item[]): ComponentChildren }) {
  const { items, size, children } = props;
  const [wanted, setPage] = useState(0);
  const page = wanted * size < items.length ? wanted : 0;
  return (
    <>
      {/* Keyed, so that a list inside this one starts at its own first page. */}
      <Fragment key={page}>{children(items.slice(page * size, (page + 1) * size))}</Fragment>
      <Pager page={page} size={size} total={items.length} onTurn={setPage} />
    </>
  );
}

export function Choice<Option extends string>(props: {
  label: string;
  options: readonly Option[];
  chosen: Option;
  onChoose(option: NoInfer<Option>): void;
}) {
  return (
    <fieldset class="choice" aria-label={props.label}>
      {props.options.map((option) => (
        <button
          type="button"
          key={option}
          aria-pressed={option === props.chosen}
          onClick={() => props.onChoose(option)}
        >
          {option}
        </button>
      ))}
    </fieldset>
  );
}

export const Heading = ({ title, text, children }: { title: string; text: string; children?: ComponentChildren }) => (
  <div class="heading">
    <div>
      <h1>{title}</h1>
      <p class="quiet">{text}</p>
    </div>
    <div class="tools">{children}</div>
  </div>
);
