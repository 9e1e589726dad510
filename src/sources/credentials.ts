// The credentials that Tidelock adds to upstream requests, and their redaction from responses.

import { CallError } from "../base/errors.js";
import { isRecord } from "../base/json.js";
import { didYouMean, formatList, quote } from "../base/suggest.js";
import { type Caller, fillTemplate, referencesIn } from "../catalog/caller.js";

const SECRET_HEADER = /auth|token|key|secret|cookie|password|session/i;
// A narrower pattern, since inputs such as `author` and `project_key` are ordinary data.
const SECRET_INPUT =
  /auth(?!or(?!iz))|token|secret|cookie|password|session|(^|api|app|application|access|client|license|master|private|service|subscription)[_-]?key/i;
const MIN_SECRET_LENGTH = 6;
const MIN_HIDDEN_LENGTH = 3;
const MAX_TOKENS = 8;
const PLACEHOLDER_PREFIX = "tidelock-hidden-";
const PLAIN = `${PLACEHOLDER_PREFIX}not-`;

export const isHeaderValue = (text: string): boolean => /^[\t\x20-\x7e\x80-\xff]*$/.test(text);

export const lacksCredentials = (source: string): CallError =>
  new CallError(
    "forbidden",
    `This caller lacks a value that ${quote(source)} needs, such as a token, so nothing was sent.`,
  );

/** A value that Tidelock sends: in a header, in the environment, or as an input. */
export interface Sent {
  name: string;
  as: "header" | "input";
}

export const sentAs = (as: Sent["as"], values: object = {}): Sent[] =>
  Object.keys(values).map((name) => ({ name, as }));

const isAmong = (names: string[], name: string) => names.some((each) => each.toLowerCase() === name.toLowerCase());

/**
 * Decides which of a source's values are secret. `declared` is its `secrets`, and `schemes` are the API key names in
 * its spec.
 */
export class SecretPolicy {
  constructor(
    readonly source: string,
    readonly declared: string[] | undefined,
    private readonly schemes: string[] = [],
  ) {}

  isSecret({ name, as }: Sent): boolean {
    if (this.declared) return isAmong(this.declared, name);
    return isAmong(this.schemes, name) || (as === "header" ? SECRET_HEADER : SECRET_INPUT).test(name);
  }

  /** Whether it is known to be a secret, and not only named like one. */
  isSurelySecret(sent: Sent): boolean {
    return this.declared ? this.isSecret(sent) : isAmong([...this.schemes, "authorization"], sent.name);
  }

  /** Reports names in `secrets` that match nothing, since a misspelled one would leave its secret unredacted. */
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
    const [redacted, kept] = [[...namesOf(true), ...(hasToken ? ["the OAuth token"] : [])], namesOf(false)];
    if (redacted.length + kept.length === 0) return [];
    const advice = this.declared ? "" : " That goes by their names: set `secrets` to say exactly.";
    return [
      `Redacted from replies: ${formatList(redacted) || "nothing"}.${kept.length ? ` Not redacted: ${formatList(kept)}.` : ""}${advice}`,
    ];
  }
}

const spellingsOf = (value: string) => [
  ...new Set([value, encodeURIComponent(value.toWellFormed()), new URLSearchParams({ v: value }).toString().slice(2)]),
];

/**
 * The values that Tidelock adds to one caller's requests. A backend may echo them, so they are redacted from responses.
 */
export class Credentials {
  private readonly secrets: string[] = [];
  private readonly sureSecrets: string[] = [];
  private readonly others: string[] = [];
  private tokens: string[] = [];

  constructor(
    private readonly secretPolicy: SecretPolicy,
    private readonly caller: Caller,
  ) {}

  /** Fills the templates of headers or other settings with the caller's values. */
  fill(templates: Record<string, string> = {}, isValid = isHeaderValue): Record<string, string> {
    const filled = Object.entries(templates).map(([name, template]) => {
      const value = fillTemplate(template, this.caller);
      const { source } = this.secretPolicy;
      if (value === undefined) throw lacksCredentials(source);
      if (!isValid(value))
        throw new CallError(
          "forbidden",
          `This caller's value for ${quote(name)} of ${quote(source)} has a character that cannot be sent there, such as a line break or a letter beyond Latin-1 in a header. Nothing was sent.`,
        );
      // "Bearer abc" may be echoed whole, or as "abc".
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
    const { declared } = this.secretPolicy;
    if (this.secretPolicy.isSecret(sent) && value.length >= (declared ? 1 : MIN_SECRET_LENGTH)) {
      this.secrets.push(...spellingsOf(value));
      if (this.secretPolicy.isSurelySecret(sent)) this.sureSecrets.push(...spellingsOf(value));
    } else if (!declared && value.length >= MIN_HIDDEN_LENGTH) this.others.push(...spellingsOf(value));
  }

  /** A token is always redacted, whatever `secrets` says. */
  hideToken(token: string): void {
    if (!this.tokens.includes(token)) this.tokens = [...spellingsOf(token), ...this.tokens].slice(0, MAX_TOKENS);
  }

  isToken(value: string): boolean {
    return this.tokens.includes(value);
  }

  /** Replaces a secret with a placeholder for storing. A value that only looks like a placeholder is escaped. */
  toPlaceholder = (value: string): string => {
    if (this.secrets.includes(value)) return `${PLACEHOLDER_PREFIX}${this.secrets.indexOf(value)}`;
    return value.startsWith(PLACEHOLDER_PREFIX) ? `${PLAIN}${value}` : value;
  };

  fromPlaceholder = (value: string): string => {
    if (value.startsWith(PLAIN)) return value.slice(PLAIN.length);
    return value.startsWith(PLACEHOLDER_PREFIX)
      ? (this.secrets[Number(value.slice(PLACEHOLDER_PREFIX.length))] ?? value)
      : value;
  };

  /** Redacts only secrets from data. Other sent values, such as a tenant's name, belong in it. */
  fromData = (value: unknown): unknown =>
    redact(value, [...this.tokens, ...this.secrets], [...this.tokens, ...this.sureSecrets]);

  fromError(value: unknown): unknown {
    return redact(value, [...this.tokens, ...this.secrets, ...this.others]);
  }
}

/** `inBytes` may be a shorter list, since redacting a common word would corrupt a file. */
function redact(value: unknown, texts: string[], inBytes = texts): unknown {
  if (texts.length === 0) return value;
  if (typeof value === "string") return texts.reduce((text, secret) => text.replaceAll(secret, "[hidden]"), value);
  if (value instanceof Uint8Array) {
    const bytes = Buffer.from(value.buffer, value.byteOffset, value.length);
    const found = inBytes.filter((text) => bytes.includes(text)).map((text) => Buffer.from(text).toString("latin1"));
    return found.length ? Buffer.from(String(redact(bytes.toString("latin1"), found)), "latin1") : value;
  }
  if (Array.isArray(value)) return value.map((item) => redact(item, texts, inBytes));
  if (!isRecord(value)) return value;
  return Object.fromEntries(
    Object.entries(value).map(([key, item]) => [redact(key, texts), redact(item, texts, inBytes)]),
  );
}
