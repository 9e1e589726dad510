import { CallError } from "../base/errors.js";
import { isRecord } from "../base/json.js";
import { quote } from "../base/suggest.js";
import { type Caller, fillTemplate, referencesIn } from "../catalog/caller.js";

const SECRET_HEADER = /auth|token|key|secret|cookie|password|session/i;
// Narrower, since inputs such as `author` and `project_key` belong in the data.
const SECRET_INPUT =
  /auth(?!or(?!iz))|token|secret|cookie|password|session|(^|api|app|application|access|client|license|master|private|service|subscription)[_-]?key/i;
const SHORTEST_SECRET = 6;
const SHORTEST_HIDDEN = 3;

export const isHeaderValue = (text: string): boolean => /^[\t\x20-\x7e\x80-\xff]*$/.test(text);

export const lacksCredentials = (source: string): CallError =>
  new CallError(
    "forbidden",
    `This caller lacks a value that ${quote(source)} needs, such as a token, so nothing was sent.`,
  );

/** What the host adds to a caller's requests. A backend may echo it, so it is struck from what comes back. */
export class Credentials {
  readonly values: Record<string, string> = {};
  private readonly secrets: string[] = [];
  private readonly others: string[] = [];

  constructor(source: string, templates: Record<string, string> | undefined, caller: Caller, isValid = isHeaderValue) {
    for (const [name, template] of Object.entries(templates ?? {})) {
      const value = fillTemplate(template, caller);
      if (value === undefined || !isValid(value)) throw lacksCredentials(source);
      this.values[name] = value;
      // "Bearer abc" may come back whole, or as "abc".
      const parts = [
        value,
        value.split(" ").at(-1),
        ...referencesIn(template).map((each) => fillTemplate(each, caller)),
      ];
      for (const part of parts) this.hide(name, part ?? "", SECRET_HEADER);
    }
  }

  hide(name: string, value: string, secretName = SECRET_INPUT): void {
    const isSecret = secretName.test(name) && value.length >= SHORTEST_SECRET;
    if (value.length >= SHORTEST_HIDDEN)
      (isSecret ? this.secrets : this.others).push(value, encodeURIComponent(value.toWellFormed()));
  }

  /** Data keeps values such as a tenant's name, which belong in it, and loses only secrets. */
  fromData(value: unknown): unknown {
    return strike(value, this.secrets);
  }

  fromError(value: unknown): unknown {
    return strike(value, [...this.secrets, ...this.others]);
  }
}

function strike(value: unknown, texts: string[]): unknown {
  if (texts.length === 0) return value;
  if (typeof value === "string") return texts.reduce((text, secret) => text.replaceAll(secret, "[hidden]"), value);
  if (Array.isArray(value)) return value.map((item) => strike(item, texts));
  if (!isRecord(value)) return value;
  return Object.fromEntries(Object.entries(value).map(([key, item]) => [strike(key, texts), strike(item, texts)]));
}
