// `init` copies a value only if it is clearly not a secret. Any other becomes `${NAME}`.

import { existsSync } from "node:fs";
import { unusedName } from "../../base/names.js";
import { printable } from "../../base/suggest.js";
import { scalar } from "./yaml.js";

const SECRET_NAME =
  /key|token|secret|pass|pwd?(?![a-z])|auth|cred|cookie|session|dsn|signature|bearer|\bpat\b|_pat|pin\b/i;
/** Many programs take a password, a user with one, or a key after these. */
const SHORT_SECRET_FLAG = /^(-[pkuat]|--user)=?$/i;
/** Whether the value is a command line or a login that contains a secret. */
const holdsSecret = (text: string) =>
  /:[^/\s]+@/.test(text) || (/\s/.test(text) && !existsSync(text) && text.split(/\s+/).slice(0, -1).some(namesSecret));
const namesSecret = (flag: string) => SECRET_NAME.test(flag) || SHORT_SECRET_FLAG.test(flag);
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

/** Collects the environment variables that a new configuration needs. Its methods return YAML. */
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
      const earlier = args[index - 1] ?? "";
      const isFlag = /^(--|-\w{1,2}$)/.test(arg);
      const outer = /^-[^=]*$/.test(earlier) && !isFlag ? earlier : "";
      const isPort = /^-p$/.test(outer) && /^\d{1,5}(:\d{1,5})?$/.test(arg);
      if ((namesSecret(outer) && !isPort) || (holdsSecret(arg) && !lead.startsWith("-")))
        return this.value(`${server}_${outer || `ARG_${index + 1}`}`, arg, true);
      return this.value(`${server}_${lead || outer || `ARG_${index + 1}`}`, value, namesSecret(lead), lead);
    });
  }

  private value(wanted: string, value: string, isSecret: boolean, lead = ""): string {
    const rest = value.replace(REFERENCE, "");
    if (rest === value && (!value || (!isSecret && isPlain(value) && !holdsSecret(value)))) return scalar(lead + value);
    const keeps = rest !== value && (isSecret ? /^(\w+ )?$/.test(rest) : isPlain(rest) && !holdsSecret(rest));
    const text = keeps
      ? value.replace(REFERENCE, (whole, name: string, fallback = "") =>
          this.kept(whole, name, SECRET_NAME.test(`${wanted} ${name}`) || !isPlain(fallback) ? "" : fallback),
        )
      : this.reference(wanted, value);
    return printable(JSON.stringify(lead + text));
  }

  /** A variable that the file already names keeps its name. A prompt becomes a new variable. */
  private kept(whole: string, name: string, fallback: string): string {
    if (whole.startsWith("${input:") || !/^\w+$/.test(name)) return this.reference(name, undefined);
    if (whole === "${userHome}") return "${HOME}";
    if (!fallback) this.values.set(name, undefined);
    return `\${${name}${fallback}}`;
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
