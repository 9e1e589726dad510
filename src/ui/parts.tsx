// Small components that the console and the approvals page share.

import type { ComponentChildren } from "preact";
import { printable } from "../base/suggest.js";

const TONES: Record<string, string> = {
  succeeded: "good",
  committed: "good",
  allowed: "good",
  approved: "good",
  create: "good",
  failed: "bad",
  denied: "bad",
  declined: "bad",
  delete: "bad",
  invalid: "bad",
  waiting: "warn",
  held: "warn",
  unknown: "warn",
  update: "warn",
};

export const Badge = ({ word }: { word: string }) => (
  <span class={`badge ${TONES[word] ?? ""}`}>{word.replaceAll("_", " ")}</span>
);

/** A message, with its `quoted names` set as code. */
export const Prose = ({ text }: { text: string }) => (
  <>
    {printable(text)
      .split(/`([^`\n]+)`/)
      .map((part, index) => (index % 2 ? <code key={index}>{part}</code> : part))}
  </>
);

export function Notice(props: { tone?: "bad" | "warn" | "good"; text: string; children?: ComponentChildren }) {
  return (
    <div class={`notice ${props.tone ?? ""}`} role={props.tone === "bad" ? "alert" : "status"}>
      <p>
        <Prose text={props.text} />
      </p>
      {props.children}
    </div>
  );
}

export const Code = ({ text }: { text: string }) => <pre class="code">{printable(text)}</pre>;
