import { CallError } from "../base/errors.js";
import { isRecord } from "../base/json.js";
import { didYouMean, listed, quote } from "../base/suggest.js";
import { type Caller, fillTemplate, referencesIn } from "../catalog/caller.js";

const SECRET_HEADER = /auth|token|key|secret|cookie|password|session/i;
// Narrower, since inputs such as `author` and `project_key` belong in the data.
const SECRET_INPUT =
  /auth(?!or(?!iz))|token|secret|cookie|password|session|(^|api|app|application|access|client|license|master|private|service|subscription)[_-]?key/i;
const SHORTEST_SECRET = 6;
const SHORTEST_HIDDEN = 3;
const MOST_TOKENS = 8;
const VEIL = "tidelock-hidden-";
const PLAIN = `${VEIL}not-`;

export const isHeaderValue = (text: string): boolean => /^[\t\x20-\x7e\x80-\xff]*$/.test(text);

export const lacksCredentials = (source: string): CallError =>
  new CallError(
    "forbidden",
    `This caller lacks a value that ${quote(source)} needs, such as a token, so nothing was sent.`,
  );

/** A value that the host sends: in a header or the environment, or as an input. */
export interface Sent {
  name: string;
  as: "header" | "input";
}

export const sentAs = (as: Sent["as"], values: object = {}): Sent[] =>
  Object.keys(values).map((name) => ({ name, as }));

const isAmong = (names: string[], name: string) => names.some((each) => each.toLowerCase() === name.toLowerCase());

/** Which of a source's values are secret. `declared` is its `secrets`, and `schemes` are the names that its spec calls keys. */
export class Secrecy {
  constructor(
    readonly source: string,
    readonly declared: string[] | undefined,
    private readonly schemes: string[] = [],
  ) {}

  isSecret({ name, as }: Sent): boolean {
    if (this.declared) return isAmong(this.declared, name);
    return isAmong(this.schemes, name) || (as === "header" ? SECRET_HEADER : SECRET_INPUT).test(name);
  }

  /** Whether it is a secret by more than the sound of its name. */
  isSurelySecret(sent: Sent): boolean {
    return this.declared ? this.isSecret(sent) : isAmong([...this.schemes, "authorization"], sent.name);
  }

  /** A misspelt name would leave its secret in the replies. */
  faults(sent: Sent[], hasToken: boolean): string[] {
    const names = [...sent.map(({ name }) => name), ...(hasToken ? ["Authorization"] : [])];
    const stray = (this.declared ?? []).filter((name) => !isAmong(names, name));
    return stray.map(
      (name) =>
        `sources.${this.source}.secrets: nothing that is sent is named ${quote(name)}.${didYouMean(name, names)}`,
    );
  }

  notes(sent: Sent[], hasToken: boolean): string[] {
    const namesOf = (isSecret: boolean) =>
      sent.filter((each) => this.isSecret(each) === isSecret).map(({ name }) => name);
    const [struck, kept] = [[...namesOf(true), ...(hasToken ? ["the OAuth token"] : [])], namesOf(false)];
    if (struck.length + kept.length === 0) return [];
    const advice = this.declared ? "" : " That goes by their names: set `secrets` to say exactly.";
    return [
      `Struck from replies: ${listed(struck) || "nothing"}.${kept.length ? ` Not struck: ${listed(kept)}.` : ""}${advice}`,
    ];
  }
}

const spellingsOf = (value: string) => [
  ...new Set([value, encodeURIComponent(value.toWellFormed()), new URLSearchParams({ v: value }).toString().slice(2)]),
];

/** What the host adds to a caller's requests. A backend may echo it, so it is struck from what comes back. */
export class Credentials {
  private readonly secrets: string[] = [];
  private readonly sureSecrets: string[] = [];
  private readonly others: string[] = [];
  private tokens: string[] = [];

  constructor(
    private readonly secrecy: Secrecy,
    private readonly caller: Caller,
  ) {}

  /** The caller's values for headers, or for what is set as they are. */
  fill(templates: Record<string, string> = {}, isValid = isHeaderValue): Record<string, string> {
    const filled = Object.entries(templates).map(([name, template]) => {
      const value = fillTemplate(template, this.caller);
      if (value === undefined || !isValid(value)) throw lacksCredentials(this.secrecy.source);
      // "Bearer abc" may come back whole, or as "abc".
      const parts = [
        value,
        value.split(" ").at(-1),
        ...referencesIn(template).map((each) => fillTemplate(each, this.caller)),
      ];
      for (const part of parts) this.hide({ name, as: "header" }, part ?? "");
      return [name, value];
    });
    return Object.fromEntries(filled);
  }

  hide(sent: Sent, value: string): void {
    const { declared } = this.secrecy;
    if (this.secrecy.isSecret(sent) && value.length >= (declared ? 1 : SHORTEST_SECRET)) {
      this.secrets.push(...spellingsOf(value));
      if (this.secrecy.isSurelySecret(sent)) this.sureSecrets.push(...spellingsOf(value));
    } else if (!declared && value.length >= SHORTEST_HIDDEN) this.others.push(...spellingsOf(value));
  }

  /** A token is struck whatever `secrets` says. */
  hideToken(token: string): void {
    if (!this.tokens.includes(token)) this.tokens = [...spellingsOf(token), ...this.tokens].slice(0, MOST_TOKENS);
  }

  isToken(value: string): boolean {
    return this.tokens.includes(value);
  }

  /** What stands for a secret while it is kept in a store. A value that only looks like that is marked as plain. */
  veil = (value: string): string => {
    if (this.secrets.includes(value)) return `${VEIL}${this.secrets.indexOf(value)}`;
    return value.startsWith(VEIL) ? `${PLAIN}${value}` : value;
  };

  unveil = (value: string): string => {
    if (value.startsWith(PLAIN)) return value.slice(PLAIN.length);
    return value.startsWith(VEIL) ? (this.secrets[Number(value.slice(VEIL.length))] ?? value) : value;
  };

  /** Data keeps values such as a tenant's name, which belong in it, and loses only secrets. */
  fromData = (value: unknown): unknown =>
    strike(value, [...this.tokens, ...this.secrets], [...this.tokens, ...this.sureSecrets]);

  fromError(value: unknown): unknown {
    return strike(value, [...this.tokens, ...this.secrets, ...this.others]);
  }
}

/** `inBytes` may be fewer, since a file that loses a word is damaged. */
function strike(value: unknown, texts: string[], inBytes = texts): unknown {
  if (texts.length === 0) return value;
  if (typeof value === "string") return texts.reduce((text, secret) => text.replaceAll(secret, "[hidden]"), value);
  if (value instanceof Uint8Array) {
    const bytes = Buffer.from(value.buffer, value.byteOffset, value.length);
    const found = inBytes.filter((text) => bytes.includes(text)).map((text) => Buffer.from(text).toString("latin1"));
    return found.length ? Buffer.from(String(strike(bytes.toString("latin1"), found)), "latin1") : value;
  }
  if (Array.isArray(value)) return value.map((item) => strike(item, texts, inBytes));
  if (!isRecord(value)) return value;
  return Object.fromEntries(
    Object.entries(value).map(([key, item]) => [strike(key, texts), strike(item, texts, inBytes)]),
  );
}
