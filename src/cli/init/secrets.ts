// `init` copies a value only where it plainly is no secret. Any other becomes `${NAME}`.

import { existsSync } from "node:fs";
import { unusedName } from "../../base/names.js";
import { printable } from "../../base/suggest.js";
import { scalar } from "./yaml.js";

const SECRET_NAME = /key|token|secret|pass|pwd|auth|cred|cookie|session|dsn|signature|bearer|\bpat\b|_pat|pin\b/i;
/** How other clients' files name a variable or a prompt. */
const REFERENCE = /\$\{(?:env:|input:)?([\w-]+)(:-[^}]*)?\}/g;

/** Words, versions, packages and paths, with no long run that mixes letters and digits. */
const looksPlain = (text: string) =>
  /^[\w@~./: ,*\\-]*$/.test(text) &&
  text.split(/[^A-Za-z\d]/).every((part) => part.length < 5 || /^[A-Z]?[a-z]{1,15}\d{0,2}$/.test(part));

function isPlainUrl(text: string): boolean {
  const { username, password, search, hash, pathname } = new URL(text);
  return !username && !password && !search && !hash && looksPlain(pathname);
}

const isUrl = (text: string) => /^[a-z][\w+.-]*:\/\//i.test(text);
const isPlain = (text: string) =>
  isUrl(text) ? URL.canParse(text) && isPlainUrl(text) : looksPlain(text) || existsSync(text);

/** The environment variables that a new configuration needs. Its methods give YAML. */
export class Variables {
  private readonly values = new Map<string, string | undefined>();

  get names(): string[] {
    return [...this.values.keys()];
  }

  url(name: string, url: string): string {
    return this.value(name, url, false);
  }

  /** A variable of the environment, or a header. */
  setting(name: string, value: string, variable = name): string {
    const [, scheme = "", rest = value] = /^((?:Bearer|Basic|Token) )(.*)$/is.exec(value) ?? [];
    const isWord = /^([a-z]{1,12}|\d{1,5})$/.test(value) || isUrl(value) || existsSync(value) || /^[./~]/.test(value);
    return this.value(variable, rest, !!scheme || SECRET_NAME.test(name) || !isWord, scheme);
  }

  args(server: string, args: string[]): string[] {
    return args.map((arg, index) => {
      const [, lead = "", value = arg] = isUrl(arg) ? [] : (/^(-{0,2}[\w-]+(?:=|: ?))(.+)$/s.exec(arg) ?? []);
      const flag = lead || (args[index - 1]?.startsWith("-") && !arg.startsWith("-") ? (args[index - 1] ?? "") : "");
      return this.value(`${server}_${flag || `ARG_${index + 1}`}`, value, SECRET_NAME.test(flag), lead);
    });
  }

  private value(wanted: string, value: string, isSecret: boolean, lead = ""): string {
    const rest = value.replace(REFERENCE, "");
    if (rest === value && (!value || (!isSecret && isPlain(value)))) return scalar(lead + value);
    const keeps = rest !== value && (isSecret ? /^(\w+ )?$/.test(rest) : isPlain(rest));
    const text = keeps
      ? value.replace(REFERENCE, (_, name: string) => this.reference(name, undefined))
      : this.reference(wanted, value);
    return printable(JSON.stringify(lead + text));
  }

  private reference(wanted: string, value: string | undefined): string {
    const plain = wanted
      .replace(/\W+/g, "_")
      .replace(/_+/g, "_")
      .replace(/^(?=\d)/, "_")
      .replace(/_$/, "")
      .toUpperCase();
    const name = value === undefined || this.values.get(plain) === value ? plain : unusedName(plain, this.values);
    this.values.set(name, value);
    return `\${${name}}`;
  }
}
